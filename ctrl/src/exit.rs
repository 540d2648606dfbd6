//! Turns an error into a message and an exit status.

use crate::output::printable;
use bidcast_client::{Error, Objection};
use std::io::{self, ErrorKind};
use std::process::ExitCode;

/// Wrong usage or configuration, as opposed to a failure.
#[derive(Debug, thiserror::Error)]
#[error("{0}")]
pub struct UsageError(String);

/// So many of so many objects were left alone, for their condition and for no other reason.
#[derive(Debug, thiserror::Error)]
#[error("the condition was not met for {0} of {1} objects")]
pub struct UnmetConditions(pub u64, pub u64);

pub fn usage(message: impl Into<String>) -> anyhow::Error {
    UsageError(message.into()).into()
}

/// Prints `error` on standard error. Its lines stay lines; any other control character is escaped.
pub fn warn(error: &anyhow::Error) {
    let lines: Vec<_> = format!("{error:#}").lines().map(printable).collect();
    eprintln!("error: {}", lines.join("\n"));
}

pub fn report(error: &anyhow::Error) -> ExitCode {
    let client_error = error.downcast_ref::<Error>();
    let io_error = match client_error {
        Some(Error::Io(error)) => Some(error),
        _ => error.downcast_ref::<io::Error>(),
    };
    // A reader that has seen enough, such as `head`, needs no explanation.
    if io_error.is_none_or(|error| error.kind() != ErrorKind::BrokenPipe) {
        warn(error);
    }
    ExitCode::from(match client_error {
        Some(Error::Config(_) | Error::Invalid(_) | Error::Objected(Objection::Unfit)) => 2,
        Some(Error::NoSuchBucket(_) | Error::NoSuchKey(_)) => 3,
        Some(Error::Objected(Objection::NoSuchNode(_))) => 3,
        Some(Error::ConditionFailed(_) | Error::BucketExists(_)) => 4,
        _ if error.is::<UsageError>() => 2,
        _ if error.is::<UnmetConditions>() => 4,
        _ => 1,
    })
}
