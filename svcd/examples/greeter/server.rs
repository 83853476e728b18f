//! A typed service, which `greet` and `greet.py` call.

mod schema;

fn main() -> crossmem::Result<()> {
    crossmem_svcd::embed();
    let target = crossmem::Target::named("greeter").register_typed::<schema::Greeter>()?;
    target.serve(|greeting| Ok(format!("Hello, {}! ", greeting.name).repeat(greeting.times.into())))
}
