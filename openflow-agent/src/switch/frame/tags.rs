//! Pushing and popping VLAN tags and MPLS labels, and TTLs. What doesn't apply does nothing.

use super::edit::put_bits;
use super::parse::Network;
use super::{Bytes, Halt, MAX_FRAME_BYTES, Packet};

/// The shortest frame that Ethernet allows, without its check sequence.
const WIRE_MIN_BYTES: usize = 60;

/// A header that has a TTL, and where it starts.
#[derive(Clone, Copy)]
enum Ttl {
    Label(usize),
    Ipv4(usize),
    Ipv6(usize),
}

impl Ttl {
    fn at(self) -> usize {
        match self {
            Self::Label(start) => start + 3,
            Self::Ipv4(start) => start + 8,
            Self::Ipv6(start) => start + 7,
        }
    }

    fn set(self, head: &mut [u8], ttl: u8) {
        match self {
            Self::Ipv4(start) => _ = put_bits(head, start + 8, 0xff00, ttl).mend(head, start + 10),
            _ => head[self.at()] = ttl,
        }
    }

    /// The header under the label at `start`. Only its version tells what it is.
    fn under_label(headers: &[u8], start: usize) -> Option<Self> {
        let (next, is_bottom) = (&headers[start + 4..], headers[start + 2] & 1 != 0);
        match (is_bottom, next.first()? >> 4, next.len()) {
            (false, _, 4..) => Some(Self::Label(start + 4)),
            (true, 4, 20..) => Some(Self::Ipv4(start + 4)),
            (true, 6, 40..) => Some(Self::Ipv6(start + 4)),
            _ => None,
        }
    }
}

impl Packet {
    pub fn push_vlan(&mut self, bytes: &mut Bytes<'_>, ether_type: u16) -> Result<(), Halt> {
        let ([high, low], headers) = (ether_type.to_be_bytes(), self.headers(bytes));
        // The priority and the id are inherited, and the drop-eligible bit is not.
        let [first, second] =
            if self.layout.has_vlan() { [headers[14] & 0xef, headers[15]] } else { [0, 0] };
        self.insert(bytes, 12, [high, low, first, second])?;
        self.reparse(bytes);
        Ok(())
    }

    pub fn pop_vlan(&mut self, bytes: &mut Bytes<'_>) -> Result<(), Halt> {
        if self.layout.has_vlan() {
            self.own_headers(bytes)?;
            self.remove(bytes, 12)?;
        }
        Ok(())
    }

    /// The label goes after the VLAN tags.
    pub fn push_mpls(&mut self, bytes: &mut Bytes<'_>, ether_type: u16) -> Result<(), Halt> {
        let (at, headers) = (self.layout.network, self.headers(bytes));
        let ttl = self.outer_ttl().map_or(0, |ttl| headers[ttl.at()]);
        let entry = match self.layout.kind {
            Network::Mpls => [headers[at], headers[at + 1], headers[at + 2] & 0xfe, ttl],
            _ => [0, 0, 1, ttl],
        };
        self.insert(bytes, at, entry)?;
        put_bits(self.own_headers(bytes)?, at - 2, 0xffff, ether_type);
        self.reparse(bytes);
        Ok(())
    }

    pub fn pop_mpls(&mut self, bytes: &mut Bytes<'_>, ether_type: u16) -> Result<(), Halt> {
        if self.layout.kind == Network::Mpls {
            let at = self.layout.network;
            put_bits(self.own_all(bytes)?, at - 2, 0xffff, ether_type);
            self.remove(bytes, at)?;
        }
        Ok(())
    }

    /// Sets the TTL of the outermost label or, if not `of_label`, of the IP header. With no `ttl`,
    /// lowers it by one.
    pub fn change_ttl(
        &mut self,
        bytes: &mut Bytes<'_>,
        of_label: bool,
        ttl: Option<u8>,
    ) -> Result<(), Halt> {
        let header = self.outer_ttl().filter(|it| matches!(it, Ttl::Label(_)) == of_label);
        let Some(header) = header else { return Ok(()) };
        let lowered = self.headers(bytes)[header.at()].checked_sub(1).filter(|&ttl| ttl > 0);
        let ttl = ttl.or(lowered).ok_or(Halt::Expired)?;
        header.set(self.own_headers(bytes)?, ttl);
        Ok(())
    }

    /// Copies the TTL between the outermost label and the header under it.
    pub fn copy_ttl(&mut self, bytes: &mut Bytes<'_>, is_inwards: bool) -> Result<(), Halt> {
        let Some(outer @ Ttl::Label(start)) = self.outer_ttl() else { return Ok(()) };
        let head = self.own_headers(bytes)?;
        if let Some(inner) = Ttl::under_label(head, start) {
            let (from, to) = if is_inwards { (outer, inner) } else { (inner, outer) };
            to.set(head, head[from.at()]);
        }
        Ok(())
    }

    fn outer_ttl(&self) -> Option<Ttl> {
        match self.layout.kind {
            Network::Mpls => Some(Ttl::Label(self.layout.network)),
            Network::Ipv4 => Some(Ttl::Ipv4(self.layout.network)),
            Network::Ipv6 => Some(Ttl::Ipv6(self.layout.network)),
            Network::Arp | Network::Other => None,
        }
    }

    fn insert(&mut self, bytes: &mut Bytes<'_>, at: usize, tag: [u8; 4]) -> Result<(), Halt> {
        if self.len(bytes) + tag.len() > MAX_FRAME_BYTES {
            return Err(Halt::OverBudget);
        }
        self.own_headers(bytes)?;
        bytes.heads.extend_from_slice(&tag);
        bytes.heads[self.head.start + at..].rotate_right(tag.len());
        self.head.end += tag.len();
        Ok(())
    }

    /// Takes four bytes out of a private head, and pads a frame that this would make a runt.
    fn remove(&mut self, bytes: &mut Bytes<'_>, at: usize) -> Result<(), Halt> {
        let at = self.head.start + at;
        bytes.heads.drain(at..at + 4);
        self.head.end -= 4;
        if self.len(bytes) < WIRE_MIN_BYTES && bytes.frame.len() >= WIRE_MIN_BYTES {
            self.own_all(bytes)?;
            self.head.end = self.head.start + WIRE_MIN_BYTES;
            bytes.heads.resize(self.head.end, 0);
        }
        self.reparse(bytes);
        Ok(())
    }
}
