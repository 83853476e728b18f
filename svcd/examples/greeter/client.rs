//! Calls the typed service `greeter`.

mod schema;

fn main() -> crossmem::Result<()> {
    crossmem_svcd::embed();
    let client = crossmem::Client::named("greeter").connect_typed::<schema::Greeter>()?;
    println!("{}", client.call(&schema::Greeting { name: "Rust", times: 2 })?.value()?);
    Ok(())
}
