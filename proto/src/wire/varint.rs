//! Unsigned LEB128: seven bits to a byte, lowest first, with the top bit set on all but the last.

use super::WireError;

/// Passes each byte of `value`'s encoding to `put`.
#[inline]
pub(crate) fn encode(mut value: u64, mut put: impl FnMut(u8)) {
    while value >= 0x80 {
        put(value as u8 | 0x80);
        value >>= 7;
    }
    put(value as u8);
}

/// Takes a number of at most ten bytes from the front of `bytes`. Bits beyond 64 are dropped.
#[inline]
pub(crate) fn decode(bytes: &mut &[u8]) -> Result<u64, WireError> {
    let mut value = 0;
    for shift in (0..64).step_by(7) {
        let byte = *bytes.split_off_first().ok_or(WireError::Truncated)?;
        value |= u64::from(byte & 0x7f) << shift;
        if byte < 0x80 {
            return Ok(value);
        }
    }
    Err(WireError::Invalid("varint"))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn numbers_have_their_standard_encodings() {
        let cases: [(u64, &[u8]); 5] = [
            (0, &[0]),
            (127, &[0x7f]),
            (128, &[0x80, 1]),
            (624_485, &[0xe5, 0x8e, 0x26]),
            (u64::MAX, &[0xff, 0xff, 0xff, 0xff, 0xff, 0xff, 0xff, 0xff, 0xff, 1]),
        ];
        for (value, expected) in cases {
            let mut bytes = Vec::new();
            encode(value, |byte| bytes.push(byte));
            assert_eq!(bytes, expected);
            bytes.push(9);
            let mut rest = &bytes[..];
            assert_eq!((decode(&mut rest), rest), (Ok(value), &[9][..]));
        }
    }

    #[test]
    fn a_number_that_is_cut_short_or_too_long_is_an_error() {
        assert_eq!(decode(&mut &[0x80][..]), Err(WireError::Truncated));
        assert_eq!(decode(&mut &[0x80; 11][..]), Err(WireError::Invalid("varint")));
    }
}
