//! The switches of the `openflow` fabric.

use crate::{Client, Error, SwitchReport};
use bidcast_protocol::codec::{self, FormatError};
use bidcast_protocol::hash::checksum;
use bidcast_protocol::initiator::{Answer, Operation};
use bidcast_protocol::wire::switches::{FORMAT, REPORT_BYTES_MAX};

/// How often a report is begun again because another has replaced it.
const TRIES: usize = 5;

impl Client {
    /// What the controller finds in each switch now.
    pub async fn switches(&self) -> Result<Vec<SwitchReport>, Error> {
        if self.map().await?.settings().rings.is_none() {
            return Err(Error::Invalid(
                "the cluster's fabric is not openflow, so it programs no switch".into(),
            ));
        }
        'tries: for _ in 0..TRIES {
            let (mut bytes, mut first) = (Vec::new(), None);
            loop {
                let offset = u32::try_from(bytes.len()).expect("reports are bounded");
                let Answer::Part { checksum: whole, length, part } =
                    self.start(Operation::Switches(offset)).await?
                else {
                    return Err(Error::UnexpectedAnswer);
                };
                if length as usize > REPORT_BYTES_MAX {
                    return Err(FormatError::Malformed("report of switches").into());
                }
                if *first.get_or_insert(whole) != whole || part.is_empty() {
                    continue 'tries;
                }
                bytes.extend(part);
                if bytes.len() >= length as usize {
                    match checksum(&bytes) == whole {
                        true => {
                            return Ok(codec::decode_versioned(
                                "report of switches",
                                FORMAT,
                                &bytes,
                            )?);
                        }
                        false => continue 'tries,
                    }
                }
            }
        }
        Err(Error::Busy)
    }
}
