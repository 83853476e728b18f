//! Calls the `shout` example.

fn main() -> crossmem::Result<()> {
    crossmem_svcd::embed();
    let client = crossmem::Client::connect_to("shout")?;
    let reply = client.call(b"hello")?;
    println!("{}", String::from_utf8_lossy(&reply));
    Ok(())
}
