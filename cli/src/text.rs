//! Reads text files however an editor or a shell has saved them.

use anyhow::{Result, anyhow, ensure};

/// The text of a file in UTF-8 or UTF-16, without its byte order mark, and with `\n` to end its lines.
pub(crate) fn decode(bytes: &[u8]) -> Result<String> {
    let text = match bytes {
        [0xFF, 0xFE, 0, 0, ..] | [0, 0, 0xFE, 0xFF, ..] => {
            return Err(anyhow!("the text is in UTF-32: save it as UTF-8"));
        }
        // With no mark, the zero half of a first ASCII character gives UTF-16 away.
        [0xFF, 0xFE, ..] | [1..=0x7F, 0, ..] => utf16(bytes, u16::from_le_bytes)?,
        [0xFE, 0xFF, ..] | [0, 1..=0x7F, ..] => utf16(bytes, u16::from_be_bytes)?,
        _ => utf8(bytes)?,
    };
    Ok(text.trim_start_matches('\u{feff}').replace("\r\n", "\n").replace('\r', "\n"))
}

fn utf8(bytes: &[u8]) -> Result<String> {
    str::from_utf8(bytes).map(str::to_owned).map_err(|error| {
        let place = end_of(&String::from_utf8_lossy(&bytes[..error.valid_up_to()]));
        anyhow!("the text is not UTF-8 at {place}: save it as UTF-8")
    })
}

fn utf16(bytes: &[u8], unit: fn([u8; 2]) -> u16) -> Result<String> {
    let (pairs, rest) = bytes.as_chunks();
    let mut text = String::with_capacity(pairs.len());
    for character in char::decode_utf16(pairs.iter().copied().map(unit)) {
        let character =
            character.map_err(|_| anyhow!("the text is not valid UTF-16 at {}", end_of(&text)))?;
        text.push(character);
    }
    ensure!(rest.is_empty(), "the text is UTF-16 that is cut short at {}", end_of(&text));
    Ok(text)
}

/// Where an editor would show the character that follows `before`.
fn end_of(before: &str) -> String {
    let line = before.trim_start_matches('\u{feff}').rsplit('\n').next().unwrap_or_default();
    format!("line {} column {}", before.matches('\n').count() + 1, line.chars().count() + 1)
}
