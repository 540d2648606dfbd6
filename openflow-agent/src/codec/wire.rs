//! Reading and writing the pieces that messages are made of.

use std::time::Duration;

use bidcast_packet::MacAddress;

use super::Error;

/// The bytes that are left of something, and the error to give if they run out.
pub(super) struct Reader<'a> {
    bytes: &'a [u8],
    short: Error,
}

impl<'a> Reader<'a> {
    pub fn new(bytes: &'a [u8], short: Error) -> Self {
        Self { bytes, short }
    }

    pub fn is_empty(&self) -> bool {
        self.bytes.is_empty()
    }

    pub fn bytes(&mut self, count: usize) -> Result<&'a [u8], Error> {
        self.bytes.split_off(..count).ok_or(self.short)
    }

    pub fn rest(&mut self) -> &'a [u8] {
        std::mem::take(&mut self.bytes)
    }

    pub fn skip(&mut self, count: usize) -> Result<(), Error> {
        self.bytes(count).map(drop)
    }

    pub fn get<T: Wire>(&mut self) -> Result<T, Error> {
        T::take(self)
    }

    /// Reads a length that counts `consumed` bytes up to its own end, and splits off the others.
    pub fn sized(&mut self, consumed: usize, short: Error) -> Result<Self, Error> {
        let length = usize::from(self.get::<u16>().map_err(|_| short)?);
        let body = length.checked_sub(consumed).and_then(|count| self.bytes(count).ok());
        Ok(Self::new(body.ok_or(short)?, short))
    }

    /// Reads a type, a length that is a multiple of 8, and the body.
    pub fn item(&mut self, short: Error) -> Result<(u16, Self), Error> {
        let kind = self.get().map_err(|_| short)?;
        let body = self.sized(4, short)?;
        if body.bytes.len() % 8 == 4 { Ok((kind, body)) } else { Err(short) }
    }

    /// Reads a type, a length, the body, and padding to 8 bytes that the length leaves out.
    pub fn padded_item(&mut self, short: Error) -> Result<(u16, Self), Error> {
        let kind = self.get().map_err(|_| short)?;
        let body = self.sized(4, short)?;
        let length = 4 + body.bytes.len();
        self.skip(length.next_multiple_of(8) - length).map_err(|_| short)?;
        Ok((kind, body))
    }

    /// Passes `value` on if nothing is left.
    pub fn finish<T>(self, value: T) -> Result<T, Error> {
        if self.is_empty() { Ok(value) } else { Err(self.short) }
    }
}

/// A value with one form on the wire.
pub(super) trait Wire: Sized {
    fn put(&self, out: &mut Vec<u8>);
    fn take(reader: &mut Reader<'_>) -> Result<Self, Error>;
}

pub(super) fn pad(out: &mut Vec<u8>, count: usize) {
    out.resize(out.len() + count, 0);
}

/// Pads what was written since `start` to a multiple of 8 bytes.
pub(super) fn align(out: &mut Vec<u8>, start: usize) {
    out.resize(start + (out.len() - start).next_multiple_of(8), 0);
}

/// Writes a length and then a body. The length counts from `before` bytes ahead of itself.
pub(super) fn sized(out: &mut Vec<u8>, before: usize, body: impl FnOnce(&mut Vec<u8>)) {
    let at = out.len();
    pad(out, 2);
    body(out);
    // What overflows here overflows the whole message too, which `encode` refuses.
    let length = u16::try_from(out.len() - at + before).unwrap_or(u16::MAX);
    out[at..at + 2].copy_from_slice(&length.to_be_bytes());
}

/// The counterpart of [`Reader::item`].
pub(super) fn item(out: &mut Vec<u8>, kind: u16, body: impl FnOnce(&mut Vec<u8>)) {
    let start = out.len();
    kind.put(out);
    sized(out, 2, |out| {
        body(out);
        align(out, start);
    });
}

/// The counterpart of [`Reader::padded_item`].
pub(super) fn padded_item(out: &mut Vec<u8>, kind: u16, body: impl FnOnce(&mut Vec<u8>)) {
    let start = out.len();
    kind.put(out);
    sized(out, 2, body);
    align(out, start);
}

macro_rules! integers {
    ($($integer:ty),*) => {$(
        impl Wire for $integer {
            fn put(&self, out: &mut Vec<u8>) {
                out.extend_from_slice(&self.to_be_bytes());
            }

            fn take(reader: &mut Reader<'_>) -> Result<Self, Error> {
                let (first, rest) = reader.bytes.split_first_chunk().ok_or(reader.short)?;
                reader.bytes = rest;
                Ok(Self::from_be_bytes(*first))
            }
        }
    )*};
}
integers!(u8, u16, u32, u64);

impl<T: Wire + Copy + Default, const N: usize> Wire for [T; N] {
    fn put(&self, out: &mut Vec<u8>) {
        self.iter().for_each(|element| element.put(out));
    }

    fn take(reader: &mut Reader<'_>) -> Result<Self, Error> {
        let mut elements = [T::default(); N];
        for element in &mut elements {
            *element = reader.get()?;
        }
        Ok(elements)
    }
}

/// A list runs to the end of what holds it.
impl<T: Wire> Wire for Vec<T> {
    fn put(&self, out: &mut Vec<u8>) {
        self.iter().for_each(|element| element.put(out));
    }

    fn take(reader: &mut Reader<'_>) -> Result<Self, Error> {
        let mut elements = Vec::new();
        while !reader.is_empty() {
            elements.push(reader.get()?);
        }
        Ok(elements)
    }
}

impl Wire for MacAddress {
    fn put(&self, out: &mut Vec<u8>) {
        self.0.put(out);
    }

    fn take(reader: &mut Reader<'_>) -> Result<Self, Error> {
        reader.get().map(Self)
    }
}

impl Wire for Duration {
    fn put(&self, out: &mut Vec<u8>) {
        [u32::try_from(self.as_secs()).unwrap_or(u32::MAX), self.subsec_nanos()].put(out);
    }

    fn take(reader: &mut Reader<'_>) -> Result<Self, Error> {
        let [seconds, nanos]: [u32; 2] = reader.get()?;
        Ok(Self::new(seconds.into(), nanos.min(999_999_999)))
    }
}

/// Writes `text` in a field of `width` bytes that ends in at least one zero.
pub(super) fn put_text(out: &mut Vec<u8>, text: &str, width: usize) {
    let kept = text.floor_char_boundary(width - 1);
    out.extend_from_slice(&text.as_bytes()[..kept]);
    pad(out, width - kept);
}

/// Reads a text field. What is not printable ASCII becomes `?`, so that it is safe to show.
pub(super) fn take_text(reader: &mut Reader<'_>, width: usize) -> Result<String, Error> {
    let bytes = reader.bytes(width)?.iter().take(width - 1).take_while(|&&byte| byte != 0);
    Ok(bytes.map(|&byte| if matches!(byte, b' '..=b'~') { byte.into() } else { '?' }).collect())
}

/// Declares a struct whose fields are on the wire in order. `=> (pad n)` after a field adds padding,
/// `=> [text n]` gives a string's width, and `[sized error]` puts a length first.
macro_rules! record {
    ($(#[$meta:meta])* $name:ident $([sized $short:ident])? {
        $($(#[$doc:meta])* $field:ident: $type:ty $(=> $([text $width:literal])? $((pad $pad:literal))?)?,)*
    }) => {
        $(#[$meta])*
        #[derive(Clone, Debug, PartialEq, Eq)]
        pub struct $name {
            $($(#[$doc])* pub $field: $type,)*
        }

        impl $crate::codec::wire::Wire for $name {
            fn put(&self, out: &mut Vec<u8>) {
                let body = |out: &mut Vec<u8>| {$(
                    record!(@put out, &self.$field $($(, $width)?)?);
                    $($($crate::codec::wire::pad(out, $pad);)?)?
                )*};
                record!(@frame out, body $(, $short)?);
            }

            fn take(
                reader: &mut $crate::codec::wire::Reader<'_>,
            ) -> Result<Self, $crate::codec::Error> {
                $(let reader = &mut reader.sized(2, $crate::codec::Error::$short)?;)?
                $(
                    let $field = record!(@take reader $($(, $width)?)?);
                    $($(reader.skip($pad)?;)?)?
                )*
                Ok(Self { $($field),* })
            }
        }
    };
    (@put $out:ident, $value:expr) => { $crate::codec::wire::Wire::put($value, $out) };
    (@put $out:ident, $value:expr, $width:literal) => {
        $crate::codec::wire::put_text($out, $value, $width)
    };
    (@take $reader:ident) => { $reader.get()? };
    (@take $reader:ident, $width:literal) => { $crate::codec::wire::take_text($reader, $width)? };
    (@frame $out:ident, $body:ident) => { $body($out) };
    (@frame $out:ident, $body:ident, $short:ident) => { $crate::codec::wire::sized($out, 0, $body) };
}

/// Declares an enum that is an integer on the wire, with the error for any other value.
macro_rules! choice {
    ($(#[$meta:meta])* $name:ident: $integer:ident, else $unknown:ident {
        $($(#[$doc:meta])* $variant:ident = $value:literal,)*
    }) => {
        $(#[$meta])*
        #[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
        #[repr($integer)]
        pub enum $name {
            $($(#[$doc])* $variant = $value,)*
        }

        impl $crate::codec::wire::Wire for $name {
            fn put(&self, out: &mut Vec<u8>) {
                $crate::codec::wire::Wire::put(&(*self as $integer), out);
            }

            fn take(
                reader: &mut $crate::codec::wire::Reader<'_>,
            ) -> Result<Self, $crate::codec::Error> {
                match reader.get::<$integer>()? {
                    $($value => Ok(Self::$variant),)*
                    _ => Err($crate::codec::Error::$unknown),
                }
            }
        }
    };
}
