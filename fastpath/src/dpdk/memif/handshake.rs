//! How two ends agree on a link: the client lays out the memory, and the server checks it.

use std::fs::File;
use std::io;
use std::os::fd::{AsFd, AsRawFd, OwnedFd};
use std::sync::Arc;

use rustix::event::{EventfdFlags, eventfd};

use super::link::{Link, Side};
use super::message::{
    Ack, AddRegion, AddRing, Connect, Connected, Disconnect, Hello, Init, Message, VERSION, expect,
    refusal, send, text,
};
use super::region::Region;
use super::ring::{Ring, SLOT_BITS_MAX, Site, Span};

/// How two ends know that both are this driver.
const PROGRAM: &str = "Bidcast 1";
const ETHERNET: u8 = 0;
const REGIONS_MAX: u16 = 16;
const PAGE_BYTES: usize = 4096;

/// What an end wants of its links.
#[derive(Clone, Copy)]
pub(super) struct Shape {
    pub slot_bits: u8,
    pub buffer_bytes: u16,
    /// The ring to read, of those that lead to this end.
    pub receive_queue: u16,
}

pub(super) fn new_bell() -> io::Result<OwnedFd> {
    Ok(eventfd(0, EventfdFlags::CLOEXEC | EventfdFlags::NONBLOCK)?)
}

/// A pipe, as one descriptor for both ends. Unlike an eventfd it tells the scheduler that the writer
/// is about to sleep, so the reader tends to run on the same core, with no interrupt between cores.
fn new_pipe() -> io::Result<OwnedFd> {
    let (reader, _writer) = io::pipe()?;
    let path = format!("/proc/self/fd/{}", reader.as_raw_fd());
    Ok(File::options().read(true).write(true).open(path)?.into())
}

pub(super) fn as_client(socket: &OwnedFd, shape: Shape) -> io::Result<Link> {
    let hello: Hello = expect(socket)?;
    if !(hello.oldest.get()..=hello.newest.get()).contains(&VERSION) {
        return Err(refusal("it doesn't speak version 2.0 of memif"));
    }
    let program = text(PROGRAM);
    let init =
        Init { version: VERSION.into(), id: 0.into(), mode: ETHERNET, secret: [0; 24], program };
    send(socket, init, None).and_then(|()| expect::<Ack>(socket))?;

    // Each ring is followed by its buffers. The one to the server comes first.
    let (slot_bits, count) = (shape.slot_bits.min(hello.slot_bits_max), shape.receive_queue + 2);
    let ring_bytes = Ring::bytes(slot_bits).next_multiple_of(PAGE_BYTES);
    let stride = ring_bytes + (usize::from(shape.buffer_bytes) << slot_bits);
    let narrow = |bytes| u32::try_from(bytes).map_err(|_| refusal("the rings are too large"));
    let bytes = u64::from(narrow(stride * usize::from(count))?);
    let (region, file) = Region::create(bytes)?;
    send(socket, AddRegion { index: 0.into(), bytes: bytes.into() }, Some(file.as_fd()))?;
    expect::<Ack>(socket)?;

    let (regions, buffer_bytes) = (Arc::from([region]), u32::from(shape.buffer_bytes));
    let is_kin = hello.program == program;
    let add_ring = |number: u16| {
        let offset = narrow(stride * usize::from(number))?;
        let first = Span { region: 0, offset: offset + narrow(ring_bytes)?, bytes: buffer_bytes };
        let site = Site { region: 0, offset, slot_bits };
        let bell = if is_kin && std::env::var("XE").is_err() { new_pipe() } else { new_bell() }?;
        let ring = Ring::create(&regions, site, bell, first)?;
        let message = AddRing {
            is_to_server: u16::from(number == 0).into(),
            index: number.saturating_sub(1).into(),
            region: 0.into(),
            offset: offset.into(),
            slot_bits,
            extra: 0.into(),
        };
        send(socket, message, Some(ring.bell.as_fd()))?;
        expect::<Ack>(socket).map(|_| ring)
    };
    let outward = add_ring(0)?;
    let inward = (2..count).try_fold(add_ring(1)?, |_, number| add_ring(number))?;
    send(socket, Connect { interface: program }, None)?;
    expect::<Connected>(socket)?;
    Ok(Link::new(inward, outward, Side::Client { buffer_bytes }, is_kin))
}

/// The client sends nothing before [`confirm`].
pub(super) fn as_server(socket: &OwnedFd, shape: Shape) -> io::Result<Link> {
    let hello = Hello {
        program: text(PROGRAM),
        oldest: VERSION.into(),
        newest: VERSION.into(),
        last_region: (REGIONS_MAX - 1).into(),
        last_ring_to_client: 0.into(),
        last_ring_to_server: shape.receive_queue.into(),
        slot_bits_max: SLOT_BITS_MAX,
    };
    send(socket, hello, None)?;
    let init: Init = expect(socket)?;
    if (init.version.get(), init.id.get(), init.mode) != (VERSION, 0, ETHERNET) {
        return Err(refusal("only version 2.0, id 0 and Ethernet are served"));
    }
    let (mut regions, mut inward, mut outward) = (Vec::new(), None, None);
    // Every region and every ring, and then the word to connect.
    for _ in 0..REGIONS_MAX + shape.receive_queue + 3 {
        send(socket, Ack {}, None)?;
        let mut message = Message::receive(socket)?;
        if message.body::<Connect>().is_some() {
            let regions = Arc::from(regions);
            let find = |ring: Option<(Site, OwnedFd)>| {
                let (site, bell) = ring.ok_or_else(|| refusal("a ring is missing"))?;
                Ring::find(&regions, site, bell)
            };
            let is_kin = init.program == text(PROGRAM);
            return Ok(Link::new(find(inward)?, find(outward)?, Side::Server, is_kin));
        }
        match (message.file.take(), message.body::<AddRegion>(), message.body::<AddRing>()) {
            (Some(file), Some(region), _) if usize::from(region.index.get()) == regions.len() => {
                regions.push(Region::map(file, region.bytes.get())?);
            }
            (Some(bell), _, Some(ring)) => {
                let (region, offset) = (ring.region.get(), ring.offset.get());
                let found = Some((Site { region, offset, slot_bits: ring.slot_bits }, bell));
                match (ring.is_to_server.get() & 1, ring.index.get()) {
                    (1, index) if index == shape.receive_queue => inward = found,
                    (0, 0) => outward = found,
                    _ => {}
                }
            }
            _ => return Err(refusal("its messages are out of order")),
        }
    }
    Err(refusal("it has too many regions or rings"))
}

pub(super) fn confirm(socket: &OwnedFd) -> io::Result<()> {
    send(socket, Connected { interface: text(PROGRAM) }, None)
}

/// Tells a client why it gets no link, if it still listens.
pub(super) fn turn_away(socket: &OwnedFd, reason: &str) {
    let _ = send(socket, Disconnect { code: 0.into(), reason: text(reason) }, None);
}
