//! Deterministic simulation of the real core, worker and client, on a virtual clock. One seed decides the
//! store's limits, the workers, the workflows, the clients' calls and every fault.

mod activity;
mod actors;
mod audit;
mod entities;
mod interpreter;
mod life;
mod link;
mod model;
mod program;
mod run;
mod schedule;
mod scheduling;
mod shop;
mod world;

use std::{
    process::ExitCode,
    sync::atomic::{AtomicU64, Ordering::Relaxed},
};

use parking_lot::Mutex;
use serde_json::json;

use crate::{run::simulate, world::Tally};

const USAGE: &str = "usage: scripts/simulate <first seed> <count> [--trace]";
/// Past this many, failing seeds are only counted.
const MOST_NAMED: usize = 20;
/// One seed in this many is run twice, to check that it repeats.
const REPEAT_EVERY: u64 = 100;

#[derive(Default)]
struct Findings {
    violations: u64,
    first: Vec<(u64, String)>,
    tally: Tally,
}

fn main() -> ExitCode {
    let mut arguments: Vec<String> = std::env::args().skip(1).collect();
    let always_trace = arguments.pop_if(|last| last == "--trace").is_some();
    let numbers: Result<Vec<u64>, _> = arguments.iter().map(|argument| argument.parse()).collect();
    let Ok(&[first, count @ 1..=u64::MAX]) = numbers.as_deref() else {
        eprintln!("{USAGE}\nA seed is a number from 0 to {}, and the count is at least 1.", u64::MAX);
        return ExitCode::from(2);
    };

    let (next, findings) = (AtomicU64::new(0), Mutex::new(Findings::default()));
    std::thread::scope(|scope| {
        for _ in 0..std::thread::available_parallelism().map_or(1, usize::from) {
            scope.spawn(|| {
                while let Some(n) = Some(next.fetch_add(1, Relaxed)).filter(|&n| n < count) {
                    try_seed(first.wrapping_add(n), &findings);
                }
            });
        }
    });

    let mut findings = findings.into_inner();
    findings.first.sort();
    if let Some(seed) = findings.first.first().map(|found| found.0).or(always_trace.then_some(first)) {
        println!("The trace of seed {seed}:");
        simulate(seed, true).trace.iter().for_each(|line| println!("{line}"));
    }
    for (seed, violation) in &findings.first {
        println!("seed {seed}: {violation}");
    }
    println!("{}", json!({ "seeds": count, "violations": findings.violations, "exercised": findings.tally }));
    if findings.violations == 0 { ExitCode::SUCCESS } else { ExitCode::FAILURE }
}

fn try_seed(seed: u64, findings: &Mutex<Findings>) {
    let mut outcome = simulate(seed, false);
    if seed.is_multiple_of(REPEAT_EVERY) && simulate(seed, true).fingerprint != outcome.fingerprint {
        outcome.violation.get_or_insert("a second run of the seed made other writes".to_owned());
    }
    let mut findings = findings.lock();
    for (what, count) in outcome.tally {
        *findings.tally.entry(what).or_default() += count;
    }
    if let Some(violation) = outcome.violation {
        findings.violations += 1;
        if findings.first.len() < MOST_NAMED {
            findings.first.push((seed, violation));
        }
    }
}
