//! A target that replies in capitals.

fn main() -> crossmem::Result<()> {
    crossmem_svcd::embed();
    let target = crossmem::Target::register_as("shout")?;
    target.serve(|request| Ok(request.to_ascii_uppercase()))
}
