//! Task graphs: declare tasks and what each needs, and each starts as soon as it can.
//!
//! A graph runs inside an orchestration and takes its steps through the [`Context`](crate::Context), so it is
//! as durable as any other code there. Write it with [`Graph`], or describe it as data with [`GraphSpec`]. A
//! [`Report`] is read from the history, and so needs neither a worker nor the code.
//!
//! ```
//! use outlast_core::{Activity, Context, Result, graph::Graph};
//!
//! const FETCH: Activity<String, String> = Activity::new("fetch");
//! const COMPARE: Activity<(String, String), bool> = Activity::new("compare");
//!
//! async fn are_alike(ctx: Context, (left, right): (String, String)) -> Result<bool> {
//!     let mut graph = Graph::new(&ctx, "comparison");
//!     let left = graph.task("left").call(FETCH, |()| left);
//!     let right = graph.task("right").call(FETCH, |()| right);
//!     let alike = graph.task("compare").needs((left, right)).call(COMPARE, |pages| pages);
//!     graph.run().await?.get(alike)
//! }
//! ```

mod check;
mod declare;
mod hooks;
mod journal;
mod mermaid;
mod needs;
mod outcome;
mod report;
mod run;
mod sequence;
mod spec;
mod task;

pub use declare::{AbortPolicy, Graph};
pub use needs::{Needs, Task};
pub use outcome::Outcome;
pub use report::{GraphState, Report, TaskReport, TaskState, TaskTarget};
pub use sequence::{NextNumber, Sequence, Sequences};
pub use spec::{GraphSpec, TaskInput, TaskSpec};
pub use task::{NewTask, Work};
