//! Finds the values that JSON writes as `null`, and that would so arrive as something else: a float that is not
//! finite, and a `Some` of anything that is written as `null`.

use std::{any::type_name, cell::Cell, fmt};

use serde::{Serialize, ser};

thread_local! {
    static RULE: Cell<Rule> = const { Cell::new(Rule::Refuse) };
}

/// What becomes of such a value on this thread.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Rule {
    /// It is written as `null`, as it was under format 1.
    Write,
    Refuse,
    /// The same, and one has been refused.
    Refused,
}

/// Runs `code`, which must not unwind, under `rule`. Also returns the rule as it was afterwards.
pub(crate) fn under<T>(rule: Rule, code: impl FnOnce() -> T) -> (T, Rule) {
    let before = RULE.replace(rule);
    (code(), RULE.replace(before))
}

/// Checks `value`, which was written as `json`. The error says where the problem is, and what it is.
pub(super) fn check<T: Serialize + ?Sized>(value: &T, json: &str) -> Result<(), String> {
    if !json.contains("null") || RULE.get() == Rule::Write {
        return Ok(());
    }
    let Err(Stop::Lossy { path, problem }) = visit(value) else { return Ok(()) };
    RULE.set(Rule::Refused);
    Err(format!("at `${path}`: {problem}"))
}

/// How a value is written.
#[derive(Clone, Copy, PartialEq)]
enum Written {
    Unit,
    None,
    Other,
}

#[derive(Debug, thiserror::Error)]
enum Stop {
    #[error("{problem}")]
    Lossy { path: String, problem: String },
    /// The value has been written once, so it is one that can be serialized only once.
    #[error("the value cannot be serialized again")]
    Spent,
}

impl ser::Error for Stop {
    fn custom<T: fmt::Display>(_: T) -> Self {
        Self::Spent
    }
}

impl Stop {
    fn lossy(problem: String) -> Self {
        Self::Lossy { path: String::new(), problem }
    }

    /// The path is built only while an error returns, so a sound value pays nothing for it.
    fn under(mut self, segment: impl fmt::Display) -> Self {
        if let Self::Lossy { path, .. } = &mut self {
            path.insert_str(0, &segment.to_string());
        }
        self
    }
}

/// JSON's own `null` is no Rust value that could be lost, so `Some(Value::Null)` passes.
fn visit<T: Serialize + ?Sized>(value: &T) -> Result<Written, Stop> {
    let is_json = || type_name::<T>().trim_end_matches('>').ends_with(type_name::<serde_json::Value>());
    Ok(match value.serialize(Checker)? {
        Written::Unit if is_json() => Written::Other,
        written => written,
    })
}

struct Checker;

/// A sequence, a map or a struct.
#[derive(Default)]
struct Compound {
    variant: Option<&'static str>,
    index: usize,
    key: String,
}

impl Compound {
    fn of_variant(variant: &'static str) -> Self {
        Self { variant: Some(variant), ..Self::default() }
    }

    fn item<T: Serialize + ?Sized>(&mut self, value: &T) -> Result<(), Stop> {
        self.index += 1;
        self.member(value, || format!("[{}]", self.index - 1))
    }

    fn field<T: Serialize + ?Sized>(&self, name: &str, value: &T) -> Result<(), Stop> {
        self.member(value, || format!(".{name}"))
    }

    fn member<T: Serialize + ?Sized>(&self, value: &T, segment: impl FnOnce() -> String) -> Result<(), Stop> {
        let Err(stop) = visit(value) else { return Ok(()) };
        let variant = self.variant.map(|name| format!(".{name}")).unwrap_or_default();
        Err(stop.under(variant + &segment()))
    }
}

fn key_text<T: Serialize + ?Sized>(key: &T) -> String {
    serde_json::to_string(key).unwrap_or_default().trim_matches('"').to_owned()
}

macro_rules! always_sound {
    ($($method:ident($($argument:ty),*))*) => {$(
        fn $method(self, $(_: $argument),*) -> Result<Written, Stop> {
            Ok(Written::Other)
        }
    )*};
}

macro_rules! compounds {
    ($($method:ident($($argument:ty),*))*) => {$(
        fn $method(self, $(_: $argument),*) -> Result<Compound, Stop> {
            Ok(Compound::default())
        }
    )*};
}

type Name = &'static str;

impl ser::Serializer for Checker {
    type Ok = Written;
    type Error = Stop;
    type SerializeSeq = Compound;
    type SerializeTuple = Compound;
    type SerializeTupleStruct = Compound;
    type SerializeTupleVariant = Compound;
    type SerializeMap = Compound;
    type SerializeStruct = Compound;
    type SerializeStructVariant = Compound;

    always_sound! {
        serialize_bool(bool) serialize_char(char) serialize_str(&str) serialize_bytes(&[u8])
        serialize_i8(i8) serialize_i16(i16) serialize_i32(i32) serialize_i64(i64) serialize_i128(i128)
        serialize_u8(u8) serialize_u16(u16) serialize_u32(u32) serialize_u64(u64) serialize_u128(u128)
        serialize_unit_variant(Name, u32, Name)
    }

    compounds! {
        serialize_seq(Option<usize>) serialize_tuple(usize) serialize_tuple_struct(Name, usize)
        serialize_map(Option<usize>) serialize_struct(Name, usize)
    }

    fn serialize_f32(self, number: f32) -> Result<Written, Stop> {
        self.serialize_f64(number.into())
    }

    fn serialize_f64(self, number: f64) -> Result<Written, Stop> {
        if number.is_finite() {
            return Ok(Written::Other);
        }
        Err(Stop::lossy("JSON has no number for NaN or an infinity".to_owned()))
    }

    fn serialize_none(self) -> Result<Written, Stop> {
        Ok(Written::None)
    }

    fn serialize_some<T: Serialize + ?Sized>(self, value: &T) -> Result<Written, Stop> {
        let inner = match visit(value)? {
            Written::Other => return Ok(Written::Other),
            Written::Unit => "()",
            Written::None => "None",
        };
        Err(Stop::lossy(format!("`Some({inner})` would arrive as `None`: use a `bool` or an enum")))
    }

    fn serialize_unit(self) -> Result<Written, Stop> {
        Ok(Written::Unit)
    }

    fn serialize_unit_struct(self, _: Name) -> Result<Written, Stop> {
        Ok(Written::Unit)
    }

    fn serialize_newtype_struct<T: Serialize + ?Sized>(self, _: Name, value: &T) -> Result<Written, Stop> {
        visit(value)
    }

    fn serialize_newtype_variant<T: Serialize + ?Sized>(
        self,
        _: Name,
        _: u32,
        variant: Name,
        value: &T,
    ) -> Result<Written, Stop> {
        Compound::default().field(variant, value).map(|()| Written::Other)
    }

    fn serialize_tuple_variant(self, _: Name, _: u32, variant: Name, _: usize) -> Result<Compound, Stop> {
        Ok(Compound::of_variant(variant))
    }

    fn serialize_struct_variant(self, _: Name, _: u32, variant: Name, _: usize) -> Result<Compound, Stop> {
        Ok(Compound::of_variant(variant))
    }

    fn collect_str<T: fmt::Display + ?Sized>(self, _: &T) -> Result<Written, Stop> {
        Ok(Written::Other)
    }
}

macro_rules! members {
    ($($kind:ident :: $method:ident($($name:ident)?) is $member:ident,)*) => {$(
        impl ser::$kind for Compound {
            type Ok = Written;
            type Error = Stop;

            fn $method<T: Serialize + ?Sized>(&mut self, $($name: Name,)? value: &T) -> Result<(), Stop> {
                self.$member($($name,)? value)
            }

            fn end(self) -> Result<Written, Stop> {
                Ok(Written::Other)
            }
        }
    )*};
}

members! {
    SerializeSeq::serialize_element() is item,
    SerializeTuple::serialize_element() is item,
    SerializeTupleStruct::serialize_field() is item,
    SerializeTupleVariant::serialize_field() is item,
    SerializeStruct::serialize_field(name) is field,
    SerializeStructVariant::serialize_field(name) is field,
}

impl ser::SerializeMap for Compound {
    type Ok = Written;
    type Error = Stop;

    fn serialize_key<T: Serialize + ?Sized>(&mut self, key: &T) -> Result<(), Stop> {
        self.key = key_text(key);
        Ok(())
    }

    fn serialize_value<T: Serialize + ?Sized>(&mut self, value: &T) -> Result<(), Stop> {
        self.field(&self.key, value)
    }

    fn serialize_entry<K, V>(&mut self, key: &K, value: &V) -> Result<(), Stop>
    where
        K: Serialize + ?Sized,
        V: Serialize + ?Sized,
    {
        self.member(value, || format!(".{}", key_text(key)))
    }

    fn end(self) -> Result<Written, Stop> {
        Ok(Written::Other)
    }
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeMap;

    use serde_json::{Value, json};

    use super::*;
    use crate::Payload;

    #[derive(Serialize)]
    enum Order {
        Lines { prices: Vec<f32> },
        Note(Option<Option<u8>>),
    }

    #[track_caller]
    fn assert_refused_at(value: impl Serialize, path: &str) {
        let error = Payload::new(&value).unwrap_err().to_string();
        assert!(error.contains(&format!("at `{path}`")), "{error}");
    }

    #[test]
    fn a_value_that_would_arrive_as_another_is_refused_with_its_path() {
        assert_refused_at(f64::NAN, "$");
        assert_refused_at(Some(f64::INFINITY), "$");
        assert_refused_at((1, Some(())), "$[1]");
        assert_refused_at(Some(None::<Value>), "$");
        assert_refused_at(Order::Note(Some(None)), "$.Note");
        let lines = Order::Lines { prices: vec![1.0, f32::NEG_INFINITY] };
        assert_refused_at(BTreeMap::from([("ada", lines)]), "$.ada.Lines.prices[1]");
    }

    #[test]
    fn a_null_that_arrives_as_it_was_sent_is_written() {
        let sound = ((), None::<()>, Some(Some(1)), Some(Value::Null), Some(json!({"a": null})), Some([()]));
        let written = Payload::new(&(sound, "null", u128::MAX, Order::Note(None))).unwrap();
        assert!(written.text().unwrap().starts_with(r#"[[null,null,1,null,{"a":null},[null]],"null""#));
    }

    #[test]
    fn the_old_rule_writes_null_and_the_new_one_notes_its_refusal() {
        let (written, rule) = under(Rule::Write, || Payload::new(&f64::NAN));
        assert!(written.unwrap().text() == Some("null") && rule == Rule::Write);
        let (written, rule) = under(Rule::Refuse, || Payload::new(&f64::NAN));
        assert!(written.is_err() && rule == Rule::Refused);
    }
}
