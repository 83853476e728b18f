//! The work that every transport does for a message: write each byte, and read each byte.

/// What [`read`] gives for a payload that was not written whole.
pub const TORN: u64 = u64::MAX - 1;

/// Repeats `value` over all of `bytes`, which are at least 8.
#[inline(never)]
pub fn write(bytes: &mut [u8], value: u64) {
    let value = value.to_ne_bytes();
    let (lines, rest) = bytes.as_chunks_mut::<64>();
    for line in lines {
        line.as_chunks_mut().0.fill(value);
    }
    if !rest.is_empty() {
        let (words, tail) = rest.as_chunks_mut();
        words.fill(value);
        tail.fill(value[0]);
    }
}

/// The value that [`write()`] repeated, or [`TORN`].
#[inline(never)]
pub fn read(bytes: &[u8]) -> u64 {
    let Some(&first) = bytes.first_chunk() else { return TORN };
    let value = u64::from_ne_bytes(first);
    let (words, tail) = bytes.as_chunks();
    let difference =
        words.iter().fold(0, |difference, &word| difference | u64::from_ne_bytes(word) ^ value);
    if difference == 0 && tail.iter().all(|&byte| byte == first[0]) { value } else { TORN }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_change_to_any_byte_is_seen() {
        for len in [16, 64, 71, 368] {
            let mut bytes = vec![0; len];
            write(&mut bytes, 0x0102_0304_0506_0708);
            assert_eq!(read(&bytes), 0x0102_0304_0506_0708);
            for index in 0..len {
                bytes[index] ^= 0x80;
                assert_eq!(read(&bytes), TORN, "byte {index} of {len}");
                bytes[index] ^= 0x80;
            }
        }
    }
}
