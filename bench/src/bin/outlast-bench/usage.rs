//! This process's memory and CPU time, as Linux reports them.

use std::{fs, time::Duration};

use anyhow::Context;

pub(crate) fn resident_mb() -> anyhow::Result<f64> {
    status_mb("VmRSS:")
}

pub(crate) fn peak_resident_mb() -> anyhow::Result<f64> {
    status_mb("VmHWM:")
}

fn status_mb(field: &str) -> anyhow::Result<f64> {
    let status = fs::read_to_string("/proc/self/status").context("measuring memory needs Linux's /proc")?;
    let kib = status.lines().find_map(|line| first_number(line.strip_prefix(field)?));
    Ok(kib.with_context(|| format!("/proc/self/status has no {field}"))? as f64 * 1024.0 / 1e6)
}

/// The time of the threads that are alive. The process's own total counts only whole ticks of 10 ms.
pub(crate) fn cpu_time() -> anyhow::Result<Duration> {
    let mut total = Duration::ZERO;
    for thread in fs::read_dir("/proc/self/task").context("measuring CPU needs Linux's /proc")? {
        let figures = fs::read_to_string(thread?.path().join("schedstat"))?;
        total += Duration::from_nanos(first_number(&figures).context("a thread's schedstat is empty")?);
    }
    Ok(total)
}

fn first_number(text: &str) -> Option<u64> {
    text.split_whitespace().next()?.parse().ok()
}
