//! Protobuf as Go reads it, in place. `prost` copies, and refuses some messages that Go takes.

/// Go refuses a message with a larger field number.
const MAX_FIELD: u64 = (1 << 29) - 1;
/// It lets a group that it skips have larger ones, and nest this deep.
const MAX_FIELD_IN_GROUP: u64 = i32::MAX as u64;
const MAX_GROUPS: usize = 10_001;

const VARINT: u64 = 0;
const FIXED_64: u64 = 1;
const DELIMITED: u64 = 2;
const GROUP_START: u64 = 3;
const GROUP_END: u64 = 4;
const FIXED_32: u64 = 5;

/// The fields of a message whose contents are checked when it is parsed.
pub type Schema = &'static [(u64, Content)];

pub enum Content {
    Text,
    Nested(Schema),
}

enum Value<'a> {
    Number(u64),
    Bytes(&'a [u8]),
    Other,
}

/// A serialized message. Its fields end at the first that is malformed.
#[derive(Clone, Copy, Default)]
pub struct Message<'a>(pub &'a [u8]);

impl<'a> Message<'a> {
    /// `None` if Go cannot parse it. A field of the wrong wire type is merely unknown.
    pub fn parsed(self, schema: Schema) -> Option<Self> {
        let mut rest = self.0;
        while !rest.is_empty() {
            let (number, Value::Bytes(bytes)) = take_field(&mut rest)? else { continue };
            match schema.iter().find(|(known, _)| *known == number) {
                Some((_, Content::Text)) => _ = str::from_utf8(bytes).ok()?,
                Some((_, Content::Nested(schema))) => _ = Self(bytes).parsed(schema)?,
                None => {}
            }
        }
        Some(self)
    }

    /// The entries of a repeated field, or the parts that Go merges into one nested message.
    pub fn all(self, number: u64) -> impl Iterator<Item = Self> {
        self.values(number).filter_map(|value| if let Value::Bytes(bytes) = value { Some(Self(bytes)) } else { None })
    }

    pub fn has(self, number: u64) -> bool {
        self.all(number).next().is_some()
    }

    /// The message within a field of type `bytes`.
    pub fn inner(self, number: u64) -> Self {
        self.all(number).last().unwrap_or_default()
    }

    pub fn uint32(self, number: u64) -> u32 {
        self.values(number).fold(0, |last, value| if let Value::Number(new) = value { new as u32 } else { last })
    }

    fn values(self, wanted: u64) -> impl Iterator<Item = Value<'a>> {
        let mut rest = self.0;
        let fields = std::iter::from_fn(move || take_field(&mut rest));
        fields.filter_map(move |(number, value)| (number == wanted).then_some(value))
    }
}

fn take_field<'a>(rest: &mut &'a [u8]) -> Option<(u64, Value<'a>)> {
    match take_key(rest, MAX_FIELD)? {
        (number, GROUP_START) => skip_group(rest, number).map(|()| (number, Value::Other)),
        (number, wire_type) => Some((number, take_value(rest, wire_type)?)),
    }
}

fn take_key(rest: &mut &[u8], max_field: u64) -> Option<(u64, u64)> {
    take_varint(rest).map(|key| (key >> 3, key & 7)).filter(|(number, _)| (1..=max_field).contains(number))
}

fn take_value<'a>(rest: &mut &'a [u8], wire_type: u64) -> Option<Value<'a>> {
    match wire_type {
        VARINT => take_varint(rest).map(Value::Number),
        DELIMITED => {
            let length = usize::try_from(take_varint(rest)?).ok()?;
            rest.split_off(..length).map(Value::Bytes)
        }
        FIXED_64 => rest.split_off(..8).map(|_| Value::Other),
        FIXED_32 => rest.split_off(..4).map(|_| Value::Other),
        _ => None,
    }
}

/// The only code here that allocates. No message of Fabric has a group.
fn skip_group(rest: &mut &[u8], number: u64) -> Option<()> {
    let mut open = vec![number];
    while !open.is_empty() {
        match take_key(rest, MAX_FIELD_IN_GROUP)? {
            (number, GROUP_START) if open.len() < MAX_GROUPS => open.push(number),
            (number, GROUP_END) => _ = open.pop_if(|innermost| *innermost == number)?,
            (_, wire_type) => _ = take_value(rest, wire_type)?,
        }
    }
    Some(())
}

fn take_varint(rest: &mut &[u8]) -> Option<u64> {
    let mut value = 0;
    for shift in (0..u64::BITS).step_by(7) {
        let byte = *rest.split_off_first()?;
        value |= u64::from(byte & 0x7f) << shift;
        if byte < 0x80 {
            return (shift < 63 || byte < 2).then_some(value);
        }
    }
    None
}
