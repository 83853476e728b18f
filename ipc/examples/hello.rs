//! Calls the `shout` example.

fn main() -> crossmem::Result<()> {
    let client = crossmem::Client::connect(7)?;
    let reply = client.call(b"hello")?;
    println!("{}", String::from_utf8_lossy(&reply));
    Ok(())
}
