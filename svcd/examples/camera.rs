//! Publishes 30 frames a second, of 6 MB each. `viewer.py` and `viewer.c` subscribe.

fn main() -> crossmem::Result<()> {
    crossmem_svcd::embed();
    let camera = crossmem::Publisher::new("camera")?;
    for brightness in (0..=255).cycle() {
        let mut frame = camera.loan(1080 * 1920 * 3)?;
        frame.fill(brightness);
        frame.publish()?;
        std::thread::sleep(std::time::Duration::from_millis(33));
    }
    Ok(())
}
