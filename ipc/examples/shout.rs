//! A target that replies in capitals.

fn main() -> crossmem::Result<()> {
    let target = crossmem::Target::register(7)?;
    loop {
        let request = target.receive()?;
        let loud = request.to_ascii_uppercase();
        request.reply(&loud)?;
    }
}
