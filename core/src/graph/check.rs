//! Refuses a graph that cannot run, in linear time and without recursion.

use std::collections::{HashMap, HashSet};

use super::{TaskTarget, task::Shape};
use crate::{
    Invalid,
    limits::{GRAPH_TASKS, TASK_DESCRIPTION_BYTES, at_most, check_name},
};

/// Returns, for each task, the places of those that depend on it.
pub(super) fn check(graph: &str, tasks: &[&Shape]) -> Result<Vec<Vec<usize>>, Invalid> {
    check_name("the graph's name", graph)?;
    let what = format!("the graph {graph:?}");
    at_most(&what, tasks.len(), GRAPH_TASKS, "tasks")?;
    let (mut names, mut events) = (HashSet::with_capacity(tasks.len()), HashMap::new());
    let mut dependants = vec![Vec::new(); tasks.len()];
    for (place, Shape { name, description, target, needs }) in tasks.iter().enumerate() {
        check_name("a task's name", name)?;
        check_name(&format!("the name of what task {name:?} runs"), target.name())?;
        at_most(
            format_args!("the description of task {name:?}"),
            description.len(),
            TASK_DESCRIPTION_BYTES,
            "bytes",
        )?;
        if !names.insert(name) {
            return Err(Invalid::malformed(what, format!("has two tasks named {name:?}")));
        }
        if let TaskTarget::Event(event) = target
            && let Some(other) = events.insert(event.to_lowercase(), name)
        {
            let problem = format!(
                "has two tasks, {other:?} and {name:?}, that wait for the event {event:?}, so one could get the \
                 other's reply: give each an event of its own"
            );
            return Err(Invalid::malformed(what, problem));
        }
        needs.iter().for_each(|&need| dependants[need].push(place));
    }
    let Some(cycle) = find_cycle(tasks, &dependants) else { return Ok(dependants) };
    let names: Vec<_> = cycle.into_iter().map(|place| format!("{:?}", tasks[place].name)).collect();
    Err(Invalid::malformed(
        what,
        format!("has a cycle, where each task needs the next: {}", names.join(" -> ")),
    ))
}

/// The places along a cycle, with the first again at the end.
fn find_cycle(tasks: &[&Shape], dependants: &[Vec<usize>]) -> Option<Vec<usize>> {
    let mut missing: Vec<_> = tasks.iter().map(|task| task.needs.len()).collect();
    let mut ready: Vec<_> = (0..tasks.len()).filter(|&place| missing[place] == 0).collect();
    while let Some(place) = ready.pop() {
        for &dependant in &dependants[place] {
            missing[dependant] -= 1;
            ready.extend((missing[dependant] == 0).then_some(dependant));
        }
    }
    // Each task that is left needs another that is left, so a walk through them must meet itself.
    let mut place = missing.iter().position(|&count| count > 0)?;
    let (mut walk, mut met_at) = (Vec::new(), vec![None; tasks.len()]);
    loop {
        walk.push(place);
        if let Some(first) = met_at[place].replace(walk.len() - 1) {
            return Some(walk.split_off(first));
        }
        place = *tasks[place].needs.iter().find(|&&need| missing[need] > 0)?;
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn task(name: &str, needs: &[usize]) -> Shape {
        let target = TaskTarget::Activity("work".into());
        Shape { name: name.into(), description: String::new(), target, needs: needs.into() }
    }

    fn refusal(tasks: &[Shape]) -> String {
        check("g", &tasks.iter().collect::<Vec<_>>()).unwrap_err().to_string()
    }

    fn chain(length: usize) -> Vec<Shape> {
        (0..length).map(|n| task(&n.to_string(), n.checked_sub(1).as_slice())).collect()
    }

    #[test]
    fn a_diamond_gives_each_tasks_dependants() {
        let tasks = [&task("a", &[]), &task("b", &[0]), &task("c", &[0]), &task("d", &[1, 2])];
        assert_eq!(check("g", &tasks).unwrap(), [vec![1, 2], vec![3], vec![3], vec![]]);
    }

    #[test]
    fn a_cycle_is_spelt_out_without_the_tasks_around_it() {
        let tasks =
            [task("tail", &[2]), task("root", &[]), task("a", &[1, 3]), task("b", &[4]), task("c", &[2])];
        let wanted = r#"the graph "g" has a cycle, where each task needs the next: "a" -> "b" -> "c" -> "a""#;
        assert_eq!(refusal(&tasks), wanted);
        assert!(refusal(&[task("self", &[0])]).ends_with(r#": "self" -> "self""#));
    }

    #[test]
    fn a_long_chain_passes_until_it_is_closed() {
        let mut tasks = chain(100_000);
        assert_eq!(check("g", &tasks.iter().collect::<Vec<_>>()).unwrap()[99_998], [99_999]);
        tasks[0].needs.push(99_999);
        assert_eq!(refusal(&tasks).matches(" -> ").count(), 100_000);
    }

    #[test]
    fn a_repeated_name_or_event_is_refused() {
        assert_eq!(refusal(&[task("a", &[]), task("a", &[])]), r#"the graph "g" has two tasks named "a""#);
        let wait = |name, event: &str| Shape { target: TaskTarget::Event(event.into()), ..task(name, &[]) };
        assert!(
            refusal(&[wait("a", "go"), wait("b", "GO")]).contains(r#""a" and "b", that wait for the event"#)
        );
    }

    #[test]
    fn what_breaks_a_limit_is_named() {
        assert_eq!(refusal(&[task("", &[])]), "a task's name must not be empty");
        let nameless = Shape { target: TaskTarget::Activity(String::new()), ..task("a", &[]) };
        assert_eq!(refusal(&[nameless]), r#"the name of what task "a" runs must not be empty"#);
        let wordy = Shape { description: "x".repeat(TASK_DESCRIPTION_BYTES + 1), ..task("a", &[]) };
        assert!(refusal(&[wordy]).starts_with(r#"the description of task "a" is too large: 1025 bytes"#));
        assert!(refusal(&chain(GRAPH_TASKS + 1)).ends_with("200001 tasks, and the limit is 200000"));
    }
}
