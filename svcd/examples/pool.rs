//! A worker pool. Run `pool worker` any number of times, and `seq 100 | pool`.

use crossmem::{Client, Target};

fn main() -> Result<(), Box<dyn std::error::Error>> {
    crossmem_svcd::embed();
    if std::env::args().nth(1).is_some_and(|role| role == "worker") {
        return Ok(Target::named("square").member(true).register()?.serve(|request| {
            let number: i128 = str::from_utf8(request)?.parse::<i64>()?.into();
            println!("{number}");
            Ok((number * number).to_string())
        })?);
    }
    let client = Client::connect_to("square")?;
    for line in std::io::stdin().lines() {
        let line = line?;
        match client.call(line.trim().as_bytes()) {
            Ok(reply) => println!("{line} {}", String::from_utf8_lossy(&reply)),
            Err(error) if error.may_have_run() => println!("{line} may have run"),
            Err(error) => println!("{line} {error}"),
        }
    }
    Ok(())
}
