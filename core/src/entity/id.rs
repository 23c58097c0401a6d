//! The id of an entity's head: `@`, its name in lower case, `@`, and its key.

use crate::{InstanceId, Invalid, limits, schedule};

/// Checks an entity's name, and gives it in lower case.
pub fn entity_name(name: &str) -> Result<String, Invalid> {
    let lower = name.to_lowercase();
    limits::check_name("the entity's name", &lower)?;
    let problem = if lower.contains('@') {
        "must not hold `@`"
    } else if lower.starts_with(&schedule::PREFIX[1..]) {
        "starts like the id of a schedule, which is reserved"
    } else {
        return Ok(lower);
    };
    Err(Invalid::malformed(format!("the entity's name {name:?}"), problem))
}

/// The id of the entity with this name and key.
pub fn entity_id(name: &str, key: &str) -> Result<InstanceId, Invalid> {
    let id = format!("@{}@{key}", entity_name(name)?);
    limits::check_text("the entity's id", &id, limits::INSTANCE_ID_BYTES)?;
    Ok(InstanceId::generated(id))
}

/// Reads an entity's id, whose name may be in any letter case.
pub fn parse_entity_id(text: &str) -> Result<InstanceId, Invalid> {
    limits::check_text("the entity's id", text, limits::INSTANCE_ID_BYTES)?;
    let malformed =
        || Invalid::malformed(format!("the entity's id {text:?}"), "must have the form `@name@key`");
    entity_parts(text).ok_or_else(malformed).and_then(|(name, key)| entity_id(name, key))
}

/// The name and the key in an entity's id.
pub fn entity_parts(id: &str) -> Option<(&str, &str)> {
    id.strip_prefix('@').filter(|_| !id.starts_with(schedule::PREFIX))?.split_once('@')
}

/// The entities to lock, each once. Everyone takes locks in this order, so no two holders wait for each other.
pub(crate) fn lock_set(ids: impl IntoIterator<Item = impl AsRef<str>>) -> Result<Vec<InstanceId>, Invalid> {
    let mut set = ids.into_iter().map(|id| parse_entity_id(id.as_ref())).collect::<Result<Vec<_>, _>>()?;
    set.sort_unstable();
    set.dedup();
    if set.is_empty() {
        return Err(Invalid::malformed("the set of entities to lock", "must not be empty"));
    }
    limits::at_most("the set of entities to lock", set.len(), limits::LOCKED_ENTITIES, "entities")?;
    Ok(set)
}
