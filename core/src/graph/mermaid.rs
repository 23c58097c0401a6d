//! Draws a report as a Mermaid flowchart.

use std::fmt::{self, Write};

use super::{Report, TaskState, TaskTarget};

const STYLES: [(TaskState, &str); 5] = [
    (TaskState::Unstarted, "fill:#ffffff,stroke:#8c959f"),
    (TaskState::Waiting, "fill:#ddf4ff,stroke:#0969da"),
    (TaskState::Finished, "fill:#dafbe1,stroke:#1a7f37"),
    (TaskState::Aborted, "fill:#ffebe9,stroke:#cf222e"),
    (TaskState::Skipped, "fill:#f6f8fa,stroke:#8c959f,stroke-dasharray:4"),
];

impl Report {
    /// A Mermaid flowchart of the tasks, with their descriptions and states. Whatever the names and descriptions
    /// hold is shown as text.
    pub fn mermaid(&self) -> String {
        fmt::from_fn(|f| self.draw(f)).to_string()
    }

    fn draw(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        writeln!(f, "flowchart LR")?;
        for (place, task) in self.tasks.iter().enumerate() {
            let (open, close) = match task.target {
                TaskTarget::Activity(_) => ("[", "]"),
                TaskTarget::Orchestration(_) => ("[[", "]]"),
                TaskTarget::Event(_) => ("([", "])"),
            };
            write!(f, "    t{place}{open}\"")?;
            for line in [&task.name, &task.description].into_iter().filter(|line| !line.is_empty()) {
                write_text(f, line)?;
                f.write_str("<br>")?;
            }
            writeln!(f, "{0}\"{close}:::{0}", task.state)?;
        }
        for (place, task) in self.tasks.iter().enumerate() {
            task.needs.iter().try_for_each(|need| writeln!(f, "    t{need} --> t{place}"))?;
        }
        STYLES.iter().try_for_each(|(state, style)| writeln!(f, "    classDef {state} {style},color:#1f2328"))
    }
}

/// Mermaid reads HTML, Markdown and directives even between quotes, so all but words become entity codes.
fn write_text(f: &mut fmt::Formatter<'_>, text: &str) -> fmt::Result {
    text.char_indices().try_for_each(|(at, c)| match c {
        // It takes any line with `direction LR` in it for that statement.
        ' ' if at > 0 && !text[..at].ends_with("direction") => f.write_char(c),
        '-' | ',' if at > 0 => f.write_char(c),
        _ if c.is_alphanumeric() => f.write_char(c),
        _ if c.is_control() => f.write_str("#32;"),
        _ => write!(f, "#{};", u32::from(c)),
    })
}

#[cfg(test)]
mod tests {
    use super::{
        super::{TaskReport, task::Shape},
        *,
    };

    fn task(name: &str, description: &str, target: fn(String) -> TaskTarget, needs: &[usize]) -> TaskReport {
        let (name, description) = (name.into(), description.into());
        TaskReport::unstarted(Shape { name, description, target: target("x".into()), needs: needs.into() })
    }

    #[test]
    fn tasks_are_drawn_by_kind_and_state() {
        let tasks = vec![
            TaskReport {
                state: TaskState::Finished,
                ..task("build-1", "Für alle", TaskTarget::Activity, &[])
            },
            TaskReport { state: TaskState::Waiting, ..task("end", "", TaskTarget::Event, &[]) },
            task("ship", "", TaskTarget::Orchestration, &[0, 1]),
        ];
        let wanted = r#"flowchart LR
    t0["build-1<br>Für alle<br>finished"]:::finished
    t1(["end<br>waiting"]):::waiting
    t2[["ship<br>unstarted"]]:::unstarted
    t0 --> t2
    t1 --> t2
    classDef unstarted "#;
        let drawing = Report { tasks, ..Report::default() }.mermaid();
        assert!(drawing.starts_with(wanted), "{drawing}");
    }

    #[test]
    fn markup_stays_text() {
        let tasks = vec![task("\"]<b>`#1;", "%%{a}\ndirection TB", TaskTarget::Activity, &[])];
        let wanted = "    t0[\"#34;#93;#60;b#62;#96;#35;1#59;<br>#37;#37;#123;a#125;#32;direction#32;TB<br>unstarted\"]";
        let drawing = Report { tasks, ..Report::default() }.mermaid();
        assert_eq!(drawing.lines().nth(1).unwrap(), format!("{wanted}:::unstarted"));
    }
}
