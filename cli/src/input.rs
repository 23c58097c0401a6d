//! JSON from the command line, a file or standard input.

use std::{
    fs::File,
    io::{self, IsTerminal, Read},
};

use anyhow::{Context, Result, anyhow, ensure};
use outlast_core::limits::PAYLOAD_BYTES;
use serde_json::value::RawValue;

use crate::{
    output::{Exit, note},
    text,
};

/// A payload at its limit still fits when it is indented and in UTF-16.
const MOST_BYTES: u64 = 8 * PAYLOAD_BYTES as u64;

/// It stays text, so that no number is rounded and no key is moved. `None` is sent as `null`.
pub(crate) type Json = Option<Box<RawValue>>;

/// Reads the value of a flag that takes `JSON`, `@FILE` or `-`.
pub(crate) fn read(argument: Option<&str>) -> Result<Json> {
    argument.map(read_given).transpose().map_err(|error| Exit::Usage.because(format_args!("{error:#}")))
}

fn read_given(argument: &str) -> Result<Box<RawValue>> {
    let (source, text) = match argument.strip_prefix('@') {
        _ if matches!(argument, "-" | "@-") => {
            if io::stdin().is_terminal() {
                note("Type the JSON, and then Ctrl-D.");
            }
            ("standard input".to_owned(), slurp(io::stdin()))
        }
        Some(path) => (format!("the file {path:?}"), File::open(path).map_err(Into::into).and_then(slurp)),
        None => ("the input".to_owned(), text::decode(argument.as_bytes())),
    };
    let text = text.with_context(|| format!("cannot read {source}"))?;
    ensure!(!text.trim().is_empty(), "{source} is empty, and so is not JSON: write null for no value");
    let checked: &RawValue = serde_json::from_str(&text)
        .map_err(|error| anyhow!("{source} is not JSON: {}", fault(&text, &error)))?;
    Ok(RawValue::from_string(compact(checked.get()))?)
}

fn slurp(source: impl Read) -> Result<String> {
    let mut bytes = Vec::new();
    source.take(MOST_BYTES + 1).read_to_end(&mut bytes)?;
    ensure!(
        bytes.len() as u64 <= MOST_BYTES,
        "it is too large: over {MOST_BYTES} bytes, and the limit is {PAYLOAD_BYTES} bytes of JSON"
    );
    text::decode(&bytes)
}

/// The parser counts columns in bytes, and editors count them in characters.
fn fault(text: &str, error: &serde_json::Error) -> String {
    // The parser's own words are more exact when it builds a value than when it skips one.
    let exact = serde_json::from_str::<serde_json::Value>(text).err();
    let is_same = |exact: &&serde_json::Error| {
        exact.line() == error.line() && exact.column().abs_diff(error.column()) <= 1
    };
    let error = exact.as_ref().filter(is_same).unwrap_or(error);
    let line = text.split('\n').nth(error.line().saturating_sub(1)).unwrap_or_default();
    let column = line.char_indices().take_while(|(at, _)| *at < error.column()).count().max(1);
    let message = error.to_string();
    let problem = message.rsplit_once(" at line ").map_or(&*message, |(problem, _)| problem);
    let advice = match text.trim_start().starts_with(char::is_alphabetic) {
        true => ". Text needs quotes, as in '\"Tokyo\"', and a file needs an @, as in @order.json",
        false => "",
    };
    format!("{problem} at line {} column {column}{advice}", error.line())
}

/// Valid JSON without the space between its tokens, which would count against the limit.
fn compact(json: &str) -> String {
    let (mut is_in_string, mut is_escaped) = (false, false);
    let is_kept = |character: &char| {
        match character {
            _ if is_escaped => is_escaped = false,
            '\\' => is_escaped = true,
            '"' => is_in_string = !is_in_string,
            _ => {}
        }
        is_in_string || !character.is_ascii_whitespace()
    };
    json.chars().filter(is_kept).collect()
}
