//! What a switch says that it can do.

use super::wire::{Reader, Wire, padded_item};
use super::{Error, Field};

record! {
    /// A switch in words.
    #[derive(Default)]
    Description {
        /// Who made it.
        manufacturer: String => [text 256],
        /// Its hardware.
        hardware: String => [text 256],
        /// Its software.
        software: String => [text 256],
        /// Its serial number.
        serial_number: String => [text 32],
        /// What its operator calls it.
        datapath: String => [text 256],
    }
}

record! {
    /// What groups can do. The arrays are by [`GroupKind`](super::GroupKind).
    #[derive(Copy)]
    GroupFeatures {
        /// One bit for each kind.
        kinds: u32,
        /// `ofp_group_capabilities`.
        capabilities: u32,
        /// How many there can be.
        max_groups: [u32; 4],
        /// One bit for each [`Action::kind`](super::Action::kind) that a bucket may hold.
        actions: [u32; 4],
    }
}

record! {
    /// What meters can do.
    #[derive(Copy)]
    MeterFeatures {
        /// How many there can be.
        max_meters: u32,
        /// One bit for each `ofp_meter_band_type`.
        band_kinds: u32,
        /// The flags that a meter may have.
        capabilities: u32,
        /// How many bands a meter can have.
        max_bands: u8,
        /// The highest colour.
        max_colour: u8 => (pad 2),
    }
}

record! {
    /// What a table can do.
    TableFeatures [sized FEATURES_BAD_LEN] {
        /// Which table.
        table: u8 => (pad 5),
        /// Its name.
        name: String => [text 32],
        /// The bits of metadata that it can match.
        metadata_match: u64,
        /// The bits of metadata that it can write.
        metadata_write: u64,
        /// Unused in OpenFlow 1.3.
        config: u32,
        /// How many rules it can hold.
        max_entries: u32,
        /// The rest.
        properties: Vec<TableProperty>,
    }
}

/// One list of a table's abilities. Vendors' entries are left out of a decoded list.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum TableProperty {
    /// By [`Instruction::kind`](super::Instruction::kind).
    Instructions(Vec<u16>),
    /// The tables that a rule may go to.
    NextTables(Vec<u8>),
    /// By [`Action::kind`](super::Action::kind), in the action set.
    WriteActions(Vec<u16>),
    /// By [`Action::kind`](super::Action::kind), at once.
    ApplyActions(Vec<u16>),
    /// The fields that it matches, and whether with a mask.
    Match(Vec<(Field, bool)>),
    /// The fields that a match may leave out.
    Wildcards(Vec<Field>),
    /// The fields that the action set can overwrite.
    WriteSetField(Vec<Field>),
    /// The fields that it can overwrite at once.
    ApplySetField(Vec<Field>),
    /// The type and body of any other, such as those for the table-miss rule alone.
    Other(u16, Vec<u8>),
}

fn take_kinds(body: &mut Reader<'_>) -> Result<Vec<u16>, Error> {
    let mut kinds = Vec::new();
    while !body.is_empty() {
        let kind: u16 = body.get()?;
        body.sized(4, Error::FEATURES_BAD_LEN)?;
        kinds.extend((kind != 0xffff).then_some(kind));
    }
    Ok(kinds)
}

fn take_headers(body: &mut Reader<'_>) -> Result<Vec<(Field, bool)>, Error> {
    let mut fields = Vec::new();
    while !body.is_empty() {
        let header: u32 = body.get()?;
        if header >> 16 == 0xffff {
            body.skip(4)?;
        }
        fields.extend(Field::of_header(header));
    }
    Ok(fields)
}

fn take_fields(body: &mut Reader<'_>) -> Result<Vec<Field>, Error> {
    Ok(take_headers(body)?.into_iter().map(|(field, _)| field).collect())
}

impl Wire for TableProperty {
    fn put(&self, out: &mut Vec<u8>) {
        let put_kinds = |out: &mut Vec<u8>, property, kinds: &[u16]| {
            padded_item(out, property, |out| kinds.iter().for_each(|&kind| [kind, 4].put(out)));
        };
        let put_fields = |out: &mut Vec<u8>, property, fields: &[Field]| {
            padded_item(out, property, |out| {
                fields.iter().for_each(|field| field.header(false).put(out));
            });
        };
        match self {
            Self::Instructions(kinds) => put_kinds(out, 0, kinds),
            Self::NextTables(tables) => padded_item(out, 2, |out| tables.put(out)),
            Self::WriteActions(kinds) => put_kinds(out, 4, kinds),
            Self::ApplyActions(kinds) => put_kinds(out, 6, kinds),
            Self::Match(fields) => padded_item(out, 8, |out| {
                fields.iter().for_each(|&(field, has_mask)| field.header(has_mask).put(out));
            }),
            Self::Wildcards(fields) => put_fields(out, 10, fields),
            Self::WriteSetField(fields) => put_fields(out, 12, fields),
            Self::ApplySetField(fields) => put_fields(out, 14, fields),
            Self::Other(kind, body) => padded_item(out, *kind, |out| body.put(out)),
        }
    }

    fn take(reader: &mut Reader<'_>) -> Result<Self, Error> {
        let (kind, mut body) = reader.padded_item(Error::FEATURES_BAD_LEN)?;
        Ok(match kind {
            0 => Self::Instructions(take_kinds(&mut body)?),
            2 => Self::NextTables(body.get()?),
            4 => Self::WriteActions(take_kinds(&mut body)?),
            6 => Self::ApplyActions(take_kinds(&mut body)?),
            8 => Self::Match(take_headers(&mut body)?),
            10 => Self::Wildcards(take_fields(&mut body)?),
            12 => Self::WriteSetField(take_fields(&mut body)?),
            14 => Self::ApplySetField(take_fields(&mut body)?),
            _ => Self::Other(kind, body.get()?),
        })
    }
}
