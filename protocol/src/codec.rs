//! The encoding that messages, entries, records and maps share: postcard.
//!
//! Fields are positional and enum variants are numbered in order, so a type that is encoded may
//! gain variants at its end and must not otherwise change.

use serde::{Deserialize, Serialize};

/// Why bytes could not be read as what they claim to be.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum FormatError {
    /// They are cut short, too long or inconsistent.
    #[error("malformed {0}")]
    Malformed(&'static str),
    /// They were written in a format that this build doesn't know.
    #[error("{what} has format version {found}, which this build of Bidcast can't read")]
    UnknownVersion {
        /// The kind of structure.
        what: &'static str,
        /// The version that it carries.
        found: u8,
    },
}

/// The length of `value` when encoded.
pub fn encoded_len<T: Serialize>(value: &T) -> usize {
    postcard::serialize_with_flavor(value, postcard::ser_flavors::Size::default())
        .expect("counting bytes can't fail")
}

/// Encodes `value` into `buffer`, which must hold [`encoded_len`] bytes.
pub fn encode_into<T: Serialize>(value: &T, buffer: &mut [u8]) {
    postcard::to_slice(value, buffer).expect("the caller sized the buffer");
}

/// Encodes `value` at the end of `buffer`.
pub fn append<T: Serialize>(value: &T, buffer: &mut Vec<u8>) {
    postcard::serialize_with_flavor(value, Tail(buffer)).expect("a vector takes any length");
}

/// Encodes into a borrowed vector. Through `io::Write`, each single byte would be a copy.
struct Tail<'a>(&'a mut Vec<u8>);

impl postcard::ser_flavors::Flavor for Tail<'_> {
    type Output = ();

    #[inline]
    fn try_push(&mut self, byte: u8) -> postcard::Result<()> {
        self.0.push(byte);
        Ok(())
    }

    #[inline]
    fn try_extend(&mut self, bytes: &[u8]) -> postcard::Result<()> {
        match *bytes {
            [byte] => self.0.push(byte),
            _ => self.0.extend_from_slice(bytes),
        }
        Ok(())
    }

    fn finalize(self) -> postcard::Result<()> {
        Ok(())
    }
}

/// Decodes one `what` from the start of `bytes`, and returns what follows it.
pub fn take<'a, T: Deserialize<'a>>(
    what: &'static str,
    bytes: &'a [u8],
) -> Result<(T, &'a [u8]), FormatError> {
    postcard::take_from_bytes(bytes).map_err(|_| FormatError::Malformed(what))
}

/// Decodes a `what` that fills `bytes`.
pub fn decode<'a, T: Deserialize<'a>>(
    what: &'static str,
    bytes: &'a [u8],
) -> Result<T, FormatError> {
    match take(what, bytes)? {
        (value, []) => Ok(value),
        _ => Err(FormatError::Malformed(what)),
    }
}

/// Encodes `value` behind one byte of format version.
pub fn encode_versioned<T: Serialize>(version: u8, value: &T) -> Vec<u8> {
    let mut bytes = Vec::with_capacity(1 + encoded_len(value));
    append(&(version, value), &mut bytes);
    bytes
}

/// Decodes what [`encode_versioned`] wrote, and refuses any other version.
pub fn decode_versioned<'a, T: Deserialize<'a>>(
    what: &'static str,
    version: u8,
    bytes: &'a [u8],
) -> Result<T, FormatError> {
    match bytes.split_first() {
        Some((&found, rest)) if found == version => decode(what, rest),
        Some((&found, _)) => Err(FormatError::UnknownVersion { what, found }),
        None => Err(FormatError::Malformed(what)),
    }
}

/// The values of a packed sequence, up to the first that is malformed.
pub fn unpack<'a, T: Deserialize<'a>>(
    what: &'static str,
    mut bytes: &'a [u8],
) -> impl Iterator<Item = Result<T, FormatError>> {
    std::iter::from_fn(move || {
        if bytes.is_empty() {
            return None;
        }
        let taken = take(what, std::mem::take(&mut bytes));
        Some(taken.map(|(value, rest)| {
            bytes = rest;
            value
        }))
    })
}
