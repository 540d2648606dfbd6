//! A queue pair: commands go in with a slot's number, and come out with a status.

use spdk_sys as sys;
use std::cell::RefCell;
use std::collections::VecDeque;
use std::ffi::c_void;
use std::ptr::NonNull;
use std::rc::Rc;
use std::{fmt, io};

/// The commands that a pair may hold.
pub(super) const SLOTS: usize = 128;

/// An NVMe status: the code's type in the high byte, and the code in the low one.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct Status(u16);

impl Status {
    pub const SUCCESS: Self = Self(0);
    pub const INVALID_OPCODE: Self = Self(0x01);
    pub const INVALID_FIELD: Self = Self(0x02);
    pub const QUEUE_DELETED: Self = Self(0x08);
    pub const RESERVATION_CONFLICT: Self = Self(0x83);
    pub const OVER_SIZE_LIMIT: Self = Self(0x183);
}

impl fmt::Display for Status {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        match *self {
            Self::QUEUE_DELETED => write!(formatter, "the connection to the controller was lost"),
            Self::RESERVATION_CONFLICT => write!(formatter, "another owner has the namespace"),
            Self(status) => write!(formatter, "the controller answered with status {status:#05x}"),
        }
    }
}

/// Whole sectors of the namespace, and the DMA memory for them.
#[derive(Clone, Copy)]
pub(super) struct Extent {
    pub data: *mut u8,
    pub sector: u64,
    pub sectors: u32,
}

#[derive(Clone, Copy)]
pub(super) enum Request {
    Read(Extent),
    Write { extent: Extent, force_unit_access: bool },
    Flush,
    Deallocate { sector: u64, sectors: u32 },
    Other { opcode: u8, words: [u32; 2], data: *mut u8, bytes: u32 },
}

type Answers = Rc<RefCell<VecDeque<(usize, Status)>>>;

/// What SPDK's callback is given, so that a command needs no allocation.
struct Ticket {
    slot: usize,
    answers: Answers,
}

/// It ends by [`Pair::free`], before its controller does.
pub(super) struct Pair {
    handle: NonNull<sys::spdk_nvme_qpair>,
    namespace: *mut sys::spdk_nvme_ns,
    tickets: Rc<[Ticket]>,
    answers: Answers,
    pub session: u64,
}

// SAFETY: SPDK lets any one thread at a time use a pair. No clone of either `Rc` leaves the pair,
// and callbacks run only within its methods.
unsafe impl Send for Pair {}

impl Pair {
    /// # Safety
    ///
    /// `handle` must have no other owner. It and `namespace` must stay valid until [`Self::free`].
    pub unsafe fn new(
        handle: NonNull<sys::spdk_nvme_qpair>,
        namespace: *mut sys::spdk_nvme_ns,
        session: u64,
    ) -> Self {
        let answers = Rc::new(RefCell::new(VecDeque::with_capacity(SLOTS)));
        let tickets = (0..SLOTS).map(|slot| Ticket { slot, answers: answers.clone() }).collect();
        Self { handle, namespace, tickets, answers, session }
    }

    /// Queues a request, which leaves at the next [`Self::poll`]. SPDK splits a transfer that is
    /// above the controller's limit, and fails with `OutOfMemory` while it has too many pieces.
    ///
    /// # Safety
    ///
    /// The request's memory must be DMA memory of its length. Nothing else may use that until the
    /// slot is answered, or the controller has been stopped and the pair freed.
    pub unsafe fn send(&mut self, slot: usize, request: Request) -> io::Result<()> {
        let (namespace, pair) = (self.namespace, self.handle.as_ptr());
        let ticket = (&raw const self.tickets[slot]).cast_mut().cast::<c_void>();
        let done: sys::spdk_nvme_cmd_cb = Some(answer);
        // SAFETY: the caller vouches for the memory, and the ticket lives as long as the pair.
        let status = unsafe {
            match request {
                Request::Read(Extent { data, sector, sectors }) => sys::spdk_nvme_ns_cmd_read(
                    namespace,
                    pair,
                    data.cast(),
                    sector,
                    sectors,
                    done,
                    ticket,
                    0,
                ),
                Request::Write { extent: Extent { data, sector, sectors }, force_unit_access } => {
                    let flag = sys::SPDK_NVME_IO_FLAGS_FORCE_UNIT_ACCESS;
                    let (data, flags) = (data.cast(), if force_unit_access { flag } else { 0 });
                    sys::spdk_nvme_ns_cmd_write(
                        namespace, pair, data, sector, sectors, done, ticket, flags,
                    )
                }
                Request::Flush => sys::spdk_nvme_ns_cmd_flush(namespace, pair, done, ticket),
                Request::Deallocate { sector, sectors } => {
                    sys::shim_deallocate(namespace, pair, sector, sectors, done, ticket)
                }
                Request::Other { opcode, words: [word10, word11], data, bytes } => {
                    let data = data.cast();
                    sys::shim_command(
                        namespace, pair, opcode, word10, word11, data, bytes, done, ticket,
                    )
                }
            }
        };
        if status == 0 { Ok(()) } else { Err(io::Error::from_raw_os_error(-status)) }
    }

    /// Sends and receives, and returns whether the pair is still connected.
    pub fn poll(&mut self) -> bool {
        // SAFETY: the pair is alive and borrowed mutably.
        unsafe { sys::spdk_nvme_qpair_process_completions(self.handle.as_ptr(), 0) >= 0 }
    }

    pub fn take_answer(&mut self) -> Option<(usize, Status)> {
        self.answers.borrow_mut().pop_front()
    }

    /// Abandons whatever is unanswered.
    pub fn free(self) {
        // SAFETY: the pair is alive, and its tickets outlast the callbacks that this makes.
        unsafe { sys::spdk_nvme_ctrlr_free_io_qpair(self.handle.as_ptr()) };
    }
}

unsafe extern "C" fn answer(ticket: *mut c_void, completion: *const sys::spdk_nvme_cpl) {
    // SAFETY: SPDK passes the ticket that `send` gave it, and a valid completion.
    let (ticket, status) = unsafe { (&*ticket.cast::<Ticket>(), sys::shim_status(completion)) };
    ticket.answers.borrow_mut().push_back((ticket.slot, Status(status)));
}
