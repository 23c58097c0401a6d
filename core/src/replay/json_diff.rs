//! Finds the first change between two JSON texts that counts as another input.
//!
//! It compares the text of each number, because large integers that differ can be the same `f64`.

use std::collections::BTreeMap;

use serde_json::value::RawValue;

/// The most bytes of a value, or of a key in a path, that a change shows.
const SHOWN_BYTES: usize = 200;
/// How much of what two long values have in common is shown before they differ.
const CONTEXT_BYTES: usize = 40;

/// A place where two values differ.
#[derive(Debug, PartialEq)]
pub(super) struct Change {
    /// Such as `$.lines[2].price`.
    pub(super) path: String,
    pub(super) recorded: String,
    pub(super) actual: String,
}

/// The first value that has changed. Fields that were only added, or only removed, are no change. Both together
/// are one, since that is how another key of a map or another variant of an enum looks.
///
/// `may_differ` says which of the actual strings are allowed to differ.
pub(super) fn first_change(
    recorded: &str,
    actual: &str,
    may_differ: &dyn Fn(&str) -> bool,
) -> Option<Change> {
    let mut walk = Walk { path: "$".to_owned(), added: None, removed: None, may_differ };
    walk.compare(recorded.trim(), actual.trim()).err()
}

struct Walk<'a> {
    path: String,
    /// The first field that only the actual value has, and the first that only the recorded one has.
    added: Option<Field>,
    removed: Option<Field>,
    may_differ: &'a dyn Fn(&str) -> bool,
}

struct Field {
    /// The path of its object.
    parent: String,
    key: String,
    value: String,
}

type Object<'a> = BTreeMap<String, &'a RawValue>;

impl Walk<'_> {
    /// It goes no deeper than `actual`, which is within the limit on nesting.
    fn compare(&mut self, recorded: &str, actual: &str) -> Result<(), Change> {
        if recorded == actual {
            return Ok(());
        } else if let Some((recorded, actual)) = both::<Object<'_>>(recorded, actual, '{') {
            return self.compare_objects(&recorded, &actual);
        } else if let Some((recorded, actual)) = both::<Vec<&RawValue>>(recorded, actual, '[') {
            return self.compare_arrays(&recorded, &actual);
        }
        let is_same = match both::<String>(recorded, actual, '"') {
            Some((recorded, actual)) => recorded == actual || (self.may_differ)(&actual),
            None => whole(recorded) == whole(actual),
        };
        if is_same { Ok(()) } else { Err(self.change(recorded, actual)) }
    }

    fn compare_objects(&mut self, recorded: &Object<'_>, actual: &Object<'_>) -> Result<(), Change> {
        let only_in = |one: &Object<'_>, other: &Object<'_>| {
            let (key, value) = one.iter().find(|(key, _)| !other.contains_key(*key))?;
            Some(Field { parent: self.path.clone(), key: shown(key, 0), value: shown(value.get(), 0) })
        };
        self.removed = self.removed.take().or_else(|| only_in(recorded, actual));
        self.added = self.added.take().or_else(|| only_in(actual, recorded));
        if let (Some(removed), Some(added)) = (&self.removed, &self.added) {
            return Err(replaced(removed, added));
        }
        for (key, old) in recorded {
            if let Some(new) = actual.get(key) {
                self.within(&format!(".{}", shown(key, 0)), |walk| walk.compare(old.get(), new.get()))?;
            }
        }
        Ok(())
    }

    fn compare_arrays(&mut self, recorded: &[&RawValue], actual: &[&RawValue]) -> Result<(), Change> {
        for index in 0..recorded.len().max(actual.len()) {
            let [old, new] = [recorded, actual].map(|items| items.get(index).map(|item| item.get()));
            if old != new {
                self.within(&format!("[{index}]"), |walk| match (old, new) {
                    (Some(old), Some(new)) => walk.compare(old, new),
                    _ => Err(walk.change(old.unwrap_or("no item"), new.unwrap_or("no item"))),
                })?;
            }
        }
        Ok(())
    }

    fn within<T>(&mut self, segment: &str, visit: impl FnOnce(&mut Self) -> T) -> T {
        let length = self.path.len();
        self.path.push_str(segment);
        let found = visit(self);
        self.path.truncate(length);
        found
    }

    fn change(&self, recorded: &str, actual: &str) -> Change {
        let common = recorded.bytes().zip(actual.bytes()).take_while(|(old, new)| old == new).count();
        let from = if common < SHOWN_BYTES { 0 } else { common - CONTEXT_BYTES };
        Change { path: self.path.clone(), recorded: shown(recorded, from), actual: shown(actual, from) }
    }
}

fn both<'a, T: serde::Deserialize<'a>>(one: &'a str, other: &'a str, opening: char) -> Option<(T, T)> {
    let parse = |text: &'a str| text.starts_with(opening).then(|| serde_json::from_str(text).ok())?;
    Some((parse(one)?, parse(other)?))
}

/// An integer stays the same when its type becomes a float.
fn whole(number: &str) -> &str {
    number.strip_suffix(".0").unwrap_or(number)
}

fn replaced(removed: &Field, added: &Field) -> Change {
    let is_same_object = removed.parent == added.parent;
    let describe = |Field { parent, key, value }: &Field| {
        if is_same_object { format!("{key:?}: {value}") } else { format!("{parent}.{key}: {value}") }
    };
    let path = if is_same_object { removed.parent.clone() } else { "$".to_owned() };
    Change { path, recorded: describe(removed), actual: describe(added) }
}

/// A part of `text` that begins at about byte `from`, with a mark wherever it is cut.
fn shown(text: &str, from: usize) -> String {
    let start = text.floor_char_boundary(from);
    let end = text.floor_char_boundary(start + SHOWN_BYTES);
    let mark = |is_cut| if is_cut { "…" } else { "" };
    format!("{}{}{}", mark(start > 0), &text[start..end], mark(end < text.len()))
}

#[cfg(test)]
mod tests {
    use super::*;

    fn change(recorded: &str, actual: &str) -> Option<String> {
        first_change(recorded, actual, &|_| false)
            .map(|Change { path, recorded, actual }| format!("{path} | {recorded} | {actual}"))
    }

    #[test]
    fn order_spelling_and_fields_that_were_only_added_or_only_removed_are_no_change() {
        for (recorded, actual) in [
            (r#"{"a":1,"b":2}"#, r#"{ "b": 2, "a": 1 }"#),
            (r#"{"a":1}"#, r#"{"a":1,"b":2}"#),
            (r#"[{"a":1,"b":{"c":2}},{"a":3}]"#, r#"[{"b":{}},{}]"#),
            (r#""\u0041""#, r#""A""#),
            ("[10]", "[10.0]"),
        ] {
            assert_eq!(change(recorded, actual), None, "{recorded} to {actual}");
        }
    }

    #[test]
    fn a_change_has_its_path_and_both_values() {
        for (recorded, actual, found) in [
            (r#""ada""#, r#""bob""#, r#"$ | "ada" | "bob""#),
            (r#"{"a":[{"b":1}]}"#, r#"{"a":[{"b":2,"c":3}]}"#, "$.a[0].b | 1 | 2"),
            (r#"{"to":{"ada":5}}"#, r#"{"to":{"bob":5}}"#, r#"$.to | "ada": 5 | "bob": 5"#),
            (r#"{"Charge":5}"#, r#"{"Refund":5}"#, r#"$ | "Charge": 5 | "Refund": 5"#),
            (r#"[{"a":1},{}]"#, r#"[{},{"a":1}]"#, "$ | $[0].a: 1 | $[1].a: 1"),
            ("[1]", "[1,2]", "$[1] | no item | 2"),
            ("[1,2]", "[2,1]", "$[0] | 1 | 2"),
            ("null", "{}", "$ | null | {}"),
            ("not json", "1", "$ | not json | 1"),
        ] {
            assert_eq!(change(recorded, actual).as_deref(), Some(found));
        }
    }

    #[test]
    fn integers_past_the_precision_of_a_float_differ() {
        assert!(change(&u128::MAX.to_string(), &(u128::MAX - 1).to_string()).is_some());
    }

    #[test]
    fn long_values_are_shown_where_they_differ() {
        let [recorded, actual] = ["old", "new"].map(|word| format!("\"{0}{word}{0}\"", "é".repeat(9999)));
        let found = change(&recorded, &actual).unwrap();
        assert!(found.len() < 500 && found.contains("éoldé") && found.contains("énewé"), "{found}");
    }
}
