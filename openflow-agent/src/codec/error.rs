//! The errors that the specification lists.

use std::fmt;

/// An error's type and code. Each constant is named for what failed, and then as the
/// specification names the code: `OFPFMFC_TABLE_FULL` is [`Error::FLOW_TABLE_FULL`].
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub struct Error {
    /// What failed: `ofp_error_type`.
    pub kind: u16,
    /// Why.
    pub code: u16,
}

macro_rules! errors {
    ($($kind:literal => { $($name:ident = $code:literal,)* })*) => {
        impl Error {
            $($(
                #[doc = concat!("Type ", $kind, ", code ", $code, ".")]
                pub const $name: Self = Self { kind: $kind, code: $code };
            )*)*

            fn name(self) -> Option<&'static str> {
                match self {
                    $($(Self::$name => Some(stringify!($name)),)*)*
                    _ => None,
                }
            }
        }
    };
}

errors! {
    0 => {
        HELLO_INCOMPATIBLE = 0, HELLO_EPERM = 1,
    }
    1 => {
        REQUEST_BAD_VERSION = 0, REQUEST_BAD_TYPE = 1, REQUEST_BAD_MULTIPART = 2,
        REQUEST_BAD_EXPERIMENTER = 3, REQUEST_BAD_EXP_TYPE = 4, REQUEST_EPERM = 5,
        REQUEST_BAD_LEN = 6, REQUEST_BUFFER_EMPTY = 7, REQUEST_BUFFER_UNKNOWN = 8,
        REQUEST_BAD_TABLE_ID = 9, REQUEST_IS_SLAVE = 10, REQUEST_BAD_PORT = 11,
        REQUEST_BAD_PACKET = 12, REQUEST_MULTIPART_BUFFER_OVERFLOW = 13,
    }
    2 => {
        ACTION_BAD_TYPE = 0, ACTION_BAD_LEN = 1, ACTION_BAD_EXPERIMENTER = 2,
        ACTION_BAD_EXP_TYPE = 3, ACTION_BAD_OUT_PORT = 4, ACTION_BAD_ARGUMENT = 5,
        ACTION_EPERM = 6, ACTION_TOO_MANY = 7, ACTION_BAD_QUEUE = 8, ACTION_BAD_OUT_GROUP = 9,
        ACTION_MATCH_INCONSISTENT = 10, ACTION_UNSUPPORTED_ORDER = 11, ACTION_BAD_TAG = 12,
        ACTION_BAD_SET_TYPE = 13, ACTION_BAD_SET_LEN = 14, ACTION_BAD_SET_ARGUMENT = 15,
    }
    3 => {
        INSTRUCTION_UNKNOWN_INST = 0, INSTRUCTION_UNSUP_INST = 1,
        INSTRUCTION_BAD_TABLE_ID = 2, INSTRUCTION_UNSUP_METADATA = 3,
        INSTRUCTION_UNSUP_METADATA_MASK = 4, INSTRUCTION_BAD_EXPERIMENTER = 5,
        INSTRUCTION_BAD_EXP_TYPE = 6, INSTRUCTION_BAD_LEN = 7, INSTRUCTION_EPERM = 8,
    }
    4 => {
        MATCH_BAD_TYPE = 0, MATCH_BAD_LEN = 1, MATCH_BAD_TAG = 2, MATCH_BAD_DL_ADDR_MASK = 3,
        MATCH_BAD_NW_ADDR_MASK = 4, MATCH_BAD_WILDCARDS = 5, MATCH_BAD_FIELD = 6,
        MATCH_BAD_VALUE = 7, MATCH_BAD_MASK = 8, MATCH_BAD_PREREQ = 9, MATCH_DUP_FIELD = 10,
        MATCH_EPERM = 11,
    }
    5 => {
        FLOW_UNKNOWN = 0, FLOW_TABLE_FULL = 1, FLOW_BAD_TABLE_ID = 2, FLOW_OVERLAP = 3,
        FLOW_EPERM = 4, FLOW_BAD_TIMEOUT = 5, FLOW_BAD_COMMAND = 6, FLOW_BAD_FLAGS = 7,
    }
    6 => {
        GROUP_EXISTS = 0, GROUP_INVALID_GROUP = 1, GROUP_WEIGHT_UNSUPPORTED = 2,
        GROUP_OUT_OF_GROUPS = 3, GROUP_OUT_OF_BUCKETS = 4, GROUP_CHAINING_UNSUPPORTED = 5,
        GROUP_WATCH_UNSUPPORTED = 6, GROUP_LOOP = 7, GROUP_UNKNOWN_GROUP = 8,
        GROUP_CHAINED_GROUP = 9, GROUP_BAD_TYPE = 10, GROUP_BAD_COMMAND = 11,
        GROUP_BAD_BUCKET = 12, GROUP_BAD_WATCH = 13, GROUP_EPERM = 14,
    }
    7 => {
        PORT_BAD_PORT = 0, PORT_BAD_HW_ADDR = 1, PORT_BAD_CONFIG = 2, PORT_BAD_ADVERTISE = 3,
        PORT_EPERM = 4,
    }
    8 => {
        TABLE_BAD_TABLE = 0, TABLE_BAD_CONFIG = 1, TABLE_EPERM = 2,
    }
    9 => {
        QUEUE_BAD_PORT = 0, QUEUE_BAD_QUEUE = 1, QUEUE_EPERM = 2,
    }
    10 => {
        CONFIG_BAD_FLAGS = 0, CONFIG_BAD_LEN = 1, CONFIG_EPERM = 2,
    }
    11 => {
        ROLE_STALE = 0, ROLE_UNSUP = 1, ROLE_BAD_ROLE = 2,
    }
    12 => {
        METER_UNKNOWN = 0, METER_EXISTS = 1, METER_INVALID_METER = 2, METER_UNKNOWN_METER = 3,
        METER_BAD_COMMAND = 4, METER_BAD_FLAGS = 5, METER_BAD_RATE = 6, METER_BAD_BURST = 7,
        METER_BAD_BAND = 8, METER_BAD_BAND_VALUE = 9, METER_OUT_OF_METERS = 10,
        METER_OUT_OF_BANDS = 11,
    }
    13 => {
        FEATURES_BAD_TABLE = 0, FEATURES_BAD_METADATA = 1, FEATURES_BAD_TYPE = 2,
        FEATURES_BAD_LEN = 3, FEATURES_BAD_ARGUMENT = 4, FEATURES_EPERM = 5,
    }
}

impl fmt::Display for Error {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self.name() {
            Some(name) => formatter.write_str(name),
            None => write!(formatter, "error of type {}, code {}", self.kind, self.code),
        }
    }
}

impl fmt::Debug for Error {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        fmt::Display::fmt(self, formatter)
    }
}

impl std::error::Error for Error {}
