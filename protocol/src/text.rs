//! Text files as editors save them.

/// A file that is not text in an encoding that it declares.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[error("line {line} is not UTF-8 text; save the file as UTF-8")]
pub struct EncodingError {
    line: usize,
}

/// Decodes UTF-8, or the UTF-16 that a byte-order mark announces. The mark is dropped.
pub fn decode(bytes: &[u8]) -> Result<String, EncodingError> {
    let utf16 = |rest: &[u8], unit: fn([u8; 2]) -> u16| {
        let (units, odd) = rest.as_chunks();
        let characters = char::decode_utf16(units.iter().copied().map(unit));
        characters.map(|it| it.unwrap_or('\0')).chain(odd.iter().map(|_| '\0')).collect()
    };
    let text: String = match bytes {
        [0xff, 0xfe, rest @ ..] => utf16(rest, u16::from_le_bytes),
        [0xfe, 0xff, rest @ ..] => utf16(rest, u16::from_be_bytes),
        [0xef, 0xbb, 0xbf, rest @ ..] | rest => {
            let pieces = rest.utf8_chunks();
            pieces
                .flat_map(|it| [it.valid(), if it.invalid().is_empty() { "" } else { "\0" }])
                .collect()
        }
    };
    match text.find('\0') {
        Some(at) => Err(EncodingError { line: text[..at].matches('\n').count() + 1 }),
        None => Ok(text),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn marked_encodings_read_alike_and_others_name_their_line() {
        for bytes in
            [&b"\xc3\xa9"[..], b"\xef\xbb\xbf\xc3\xa9", b"\xff\xfe\xe9\0", b"\xfe\xff\0\xe9"]
        {
            assert_eq!(decode(bytes).as_deref(), Ok("é"));
        }
        assert_eq!(decode(b"a\n\xe9"), Err(EncodingError { line: 2 }));
        assert_eq!(decode(b"a\0b\0"), Err(EncodingError { line: 1 }));
    }
}
