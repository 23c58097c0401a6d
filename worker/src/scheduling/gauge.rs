//! Reads CPU and memory from Linux's files, for the machine and for each control group that sets a limit.
//!
//! Whichever is fullest counts. Where the files are missing, nothing is read.

use std::{
    collections::BTreeMap,
    ops::RangeInclusive,
    path::{Path, PathBuf},
    time::{Duration, Instant},
};

use super::Usage;

/// The kernel counts in ticks of 10 ms and quotas of 100 ms, so a shorter span is mostly noise.
const SHORTEST_SPAN: Duration = Duration::from_millis(200);
/// Version 1 writes "no limit" as a number above this.
const NO_LIMIT: f64 = 1e18;

/// Gives a file's text, which is empty if it cannot be read.
type Files<'a> = &'a dyn Fn(&Path) -> String;

#[derive(Default)]
pub(super) struct SystemGauge {
    groups: Option<Groups>,
    last: Option<(Instant, CpuTimes)>,
    cpu: Option<f64>,
}

/// The folders of this process's control groups, each followed by those above it.
struct Groups {
    unified: Vec<PathBuf>,
    memory: Vec<PathBuf>,
    cpu: Vec<PathBuf>,
    cpuacct: Vec<PathBuf>,
}

struct CpuTimes {
    /// The busy ticks, and all ticks, of the cores that this process may run on.
    machine: (f64, f64),
    /// The seconds that each group with a quota has used, and its quota in cores.
    groups: BTreeMap<PathBuf, (f64, f64)>,
}

impl SystemGauge {
    pub(super) fn read(&mut self) -> Usage {
        self.read_from(&|path| std::fs::read_to_string(path).unwrap_or_default(), Instant::now())
    }

    fn read_from(&mut self, files: Files<'_>, now: Instant) -> Usage {
        let groups = self.groups.get_or_insert_with(|| Groups::find(files));
        let status = files("/proc/self/status".as_ref());
        if self.last.as_ref().is_none_or(|(at, _)| now - *at >= SHORTEST_SPAN) {
            let times = CpuTimes { machine: machine_ticks(files, &status), groups: groups.cpu_times(files) };
            self.cpu = self.last.as_ref().and_then(|(at, before)| times.share_since(before, now - *at));
            self.last = Some((now, times));
        }
        let info = files("/proc/meminfo".as_ref());
        let machine = field(&info, "MemAvailable:").zip(field(&info, "MemTotal:"));
        Usage {
            cpu: self.cpu,
            memory: fullest(groups.memory(files).chain(machine.map(|(free, all)| 1.0 - free / all))),
            resident_bytes: field(&status, "VmRSS:").map(|kibibytes| kibibytes as u64 * 1024),
        }
    }
}

impl Groups {
    fn find(files: Files<'_>) -> Self {
        let (own, mounts) = (files("/proc/self/cgroup".as_ref()), files("/proc/self/mountinfo".as_ref()));
        let of = |controller| folders(&own, &mounts, controller).unwrap_or_default();
        Self { unified: of(""), memory: of("memory"), cpu: of("cpu"), cpuacct: of("cpuacct") }
    }

    fn memory(&self, files: Files<'_>) -> impl Iterator<Item = f64> {
        let v2 = self.unified.iter().map(|folder| (folder, "memory.max", "memory.current", "inactive_file"));
        let v1 = (self.memory.iter())
            .map(|folder| (folder, "memory.limit_in_bytes", "memory.usage_in_bytes", "total_inactive_file"));
        v2.chain(v1).filter_map(move |(folder, limit, used, cache)| {
            let limit = number(&files(&folder.join(limit))).filter(|&limit| limit < NO_LIMIT)?;
            let cache = field(&files(&folder.join("memory.stat")), cache).unwrap_or_default();
            Some((number(&files(&folder.join(used)))? - cache) / limit)
        })
    }

    fn cpu_times(&self, files: Files<'_>) -> BTreeMap<PathBuf, (f64, f64)> {
        let v2 = self.unified.iter().filter_map(|folder| {
            let limit = files(&folder.join("cpu.max"));
            let (quota, period) = limit.split_once(' ')?;
            let cores = number(quota)? / number(period)?;
            Some((folder.clone(), (field(&files(&folder.join("cpu.stat")), "usage_usec")? / 1e6, cores)))
        });
        let v1 = self.cpu.iter().zip(&self.cpuacct).filter_map(|(folder, accounts)| {
            let quota = number(&files(&folder.join("cpu.cfs_quota_us"))).filter(|&quota| quota > 0.0)?;
            let cores = quota / number(&files(&folder.join("cpu.cfs_period_us")))?;
            Some((folder.clone(), (number(&files(&accounts.join("cpuacct.usage")))? / 1e9, cores)))
        });
        v2.chain(v1).collect()
    }
}

impl CpuTimes {
    fn share_since(&self, before: &Self, span: Duration) -> Option<f64> {
        let machine = (self.machine.0 - before.machine.0) / (self.machine.1 - before.machine.1);
        let groups = self.groups.iter().filter_map(|(folder, (used, cores))| {
            Some((used - before.groups.get(folder)?.0) / (cores * span.as_secs_f64()))
        });
        fullest(groups.chain([machine]))
    }
}

/// The group of `controller`, which is empty for version 2, and those above it as far as they are mounted.
fn folders(own: &str, mounts: &str, controller: &str) -> Option<Vec<PathBuf>> {
    let names = |list: &str| list.split(',').any(|name| name == controller);
    let path = own.lines().find_map(|line| {
        let (controllers, path) = line.split_once(':')?.1.split_once(':')?;
        names(controllers).then_some(Path::new(path))
    })?;
    let (root, mount) = mounts.lines().find_map(|line| {
        let (place, source) = line.split_once(" - ")?;
        let (mut place, mut source) = (place.split(' '), source.split(' '));
        let is_it = match source.next()? {
            "cgroup2" => controller.is_empty(),
            "cgroup" => names(source.nth(1)?),
            _ => false,
        };
        place.nth(3).zip(place.next()).filter(|_| is_it)
    })?;
    // A container often has its own group mounted, and nothing above it.
    let below = path.strip_prefix(root).unwrap_or("".as_ref());
    Some(below.ancestors().map(|part| Path::new(mount).join(part)).collect())
}

fn machine_ticks(files: Files<'_>, status: &str) -> (f64, f64) {
    let list = status.lines().find_map(|line| line.strip_prefix("Cpus_allowed_list:")).unwrap_or_default();
    let range = |part: &str| -> Option<RangeInclusive<u32>> {
        let (first, last) = part.split_once('-').unwrap_or((part, part));
        Some(first.parse().ok()?..=last.parse().ok()?)
    };
    let allowed: Vec<_> = list.trim().split(',').filter_map(range).collect();
    let stat = files("/proc/stat".as_ref());
    let cores = stat.lines().filter_map(|line| {
        let (core, ticks) = line.strip_prefix("cpu")?.split_once(' ')?;
        let core = core.parse().ok()?;
        // The fourth and fifth are idle time. Those after the eighth count some of the first again.
        let ticks: Vec<f64> = ticks.split_whitespace().take(8).filter_map(number).collect();
        let (idle, all) = (ticks.get(3)? + ticks.get(4)?, ticks.iter().sum::<f64>());
        (allowed.is_empty() || allowed.iter().any(|range| range.contains(&core))).then_some((all - idle, all))
    });
    cores.fold((0.0, 0.0), |sum, core| (sum.0 + core.0, sum.1 + core.1))
}

fn fullest(shares: impl Iterator<Item = f64>) -> Option<f64> {
    shares.filter(|share| share.is_finite()).reduce(f64::max).map(|share| share.clamp(0.0, 1.0))
}

/// The number after `key`, on the line that starts with that word.
fn field(text: &str, key: &str) -> Option<f64> {
    text.lines().find_map(|line| {
        let mut words = line.split_whitespace();
        (words.next()? == key).then(|| number(words.next()?))?
    })
}

fn number(text: &str) -> Option<f64> {
    text.trim().parse().ok()
}

#[cfg(test)]
mod tests {
    use super::*;

    type Sample<'a> = &'a [(&'a str, &'a str)];

    /// Its memory is a quarter full.
    const MACHINE: Sample<'_> = &[
        ("/proc/meminfo", "MemTotal:  8000 kB\nMemFree:  1000 kB\nMemAvailable:  6000 kB\n"),
        ("/proc/self/status", "Name:\tapp\nVmRSS:\t  12 kB\nCpus_allowed_list:\t0,2-3\n"),
        (
            "/proc/stat",
            "cpu  0 0 0 0 0 0 0 0\ncpu0 0 0 0 0 0 0 0 0\ncpu1 0 0 0 0 0 0 0 0\ncpu2 0 0 0 0 0 0 0 0\n",
        ),
    ];
    /// A second later, the cores that the process may use have been busy for an eighth of it.
    const LATER: Sample<'_> = &[(
        "/proc/stat",
        "cpu  120 0 5 170 5 0 0 0\ncpu0 20 0 5 70 5 0 0 0 9 0\ncpu1 100 0 0 0 0 0 0 0\ncpu2 0 0 0 100 0 0 0 0\n",
    )];

    /// Reads twice, a second apart.
    fn usage(groups: Sample<'_>, changes: Sample<'_>) -> Usage {
        let (mut gauge, began) = (SystemGauge::default(), Instant::now());
        let mut read = |samples: &[Sample<'_>], seconds| {
            let all = samples.concat();
            let text =
                |path: &Path| all.iter().find(|file| Path::new(file.0) == path).map(|file| file.1.into());
            gauge.read_from(&|path| text(path).unwrap_or_default(), began + Duration::from_secs(seconds))
        };
        assert_eq!(read(&[groups, MACHINE], 0).cpu, None);
        read(&[changes, LATER, groups, MACHINE], 1)
    }

    #[test]
    fn with_no_limit_the_machine_and_the_allowed_cores_count() {
        let unlimited = [
            ("/proc/self/cgroup", "0::/\n"),
            ("/proc/self/mountinfo", "30 25 0:26 / /sys/fs/cgroup ro,nosuid - cgroup2 cgroup rw\n"),
            ("/sys/fs/cgroup/memory.max", "max\n"),
            ("/sys/fs/cgroup/memory.current", "999999999\n"),
            ("/sys/fs/cgroup/cpu.max", "max 100000\n"),
        ];
        let expected = Usage { resident_bytes: Some(12 << 10), ..Usage::new(0.125, 0.25) };
        assert_eq!([usage(&[], &[]), usage(&unlimited, &[])], [expected; 2]);
    }

    #[test]
    fn a_limit_of_version_2_counts_on_the_group_or_above_it() {
        let groups = [
            ("/proc/self/cgroup", "0::/pod/app\n"),
            (
                "/proc/self/mountinfo",
                "22 1 8:1 / / rw - ext4 /dev/sda rw\n30 22 0:26 / /sys/fs/cgroup rw shared:4 - cgroup2 cgroup2 rw\n",
            ),
            ("/sys/fs/cgroup/pod/app/memory.max", "max\n"),
            ("/sys/fs/cgroup/pod/memory.max", "1000\n"),
            ("/sys/fs/cgroup/pod/memory.current", "950\n"),
            ("/sys/fs/cgroup/pod/memory.stat", "anon 700\nactive_file 50\ninactive_file 200\n"),
            ("/sys/fs/cgroup/pod/app/cpu.max", "50000 100000\n"),
            ("/sys/fs/cgroup/pod/app/cpu.stat", "usage_usec 1000000\nuser_usec 5\n"),
        ];
        let usage = usage(&groups, &[("/sys/fs/cgroup/pod/app/cpu.stat", "usage_usec 1250000\n")]);
        assert_eq!((usage.cpu, usage.memory), (Some(0.5), Some(0.75)));
    }

    #[test]
    fn a_limit_of_version_1_counts_where_only_the_container_is_mounted() {
        let groups = [
            ("/proc/self/cgroup", "5:cpuset:/\n4:memory:/docker/c1\n2:cpu,cpuacct:/docker/c1\n0::/\n"),
            (
                "/proc/self/mountinfo",
                "32 30 0:29 / /sys/fs/cgroup/cpuset ro - cgroup cgroup rw,cpuset\n\
                 33 30 0:30 /docker/c1 /sys/fs/cgroup/cpu,cpuacct ro - cgroup cgroup rw,cpu,cpuacct\n\
                 36 30 0:33 /docker/c1 /sys/fs/cgroup/memory ro - cgroup cgroup rw,memory\n",
            ),
            ("/sys/fs/cgroup/memory/memory.limit_in_bytes", "1000\n"),
            ("/sys/fs/cgroup/memory/memory.usage_in_bytes", "600\n"),
            ("/sys/fs/cgroup/memory/memory.stat", "inactive_file 1\ntotal_inactive_file 100\n"),
            ("/sys/fs/cgroup/cpu,cpuacct/cpu.cfs_quota_us", "200000\n"),
            ("/sys/fs/cgroup/cpu,cpuacct/cpu.cfs_period_us", "100000\n"),
            ("/sys/fs/cgroup/cpu,cpuacct/cpuacct.usage", "0\n"),
        ];
        let limited = usage(&groups, &[("/sys/fs/cgroup/cpu,cpuacct/cpuacct.usage", "1500000000\n")]);
        assert_eq!((limited.cpu, limited.memory), (Some(0.75), Some(0.5)));
        let lifted = [
            ("/sys/fs/cgroup/memory/memory.limit_in_bytes", "9223372036854771712\n"),
            ("/sys/fs/cgroup/cpu,cpuacct/cpu.cfs_quota_us", "-1\n"),
        ];
        assert_eq!(usage(&groups, &lifted), usage(&[], &[]));
    }

    #[test]
    fn missing_or_garbled_files_give_no_reading() {
        for text in ["", "cpu0 x\nMemTotal: 0\nMemAvailable: 0\n:\n - \n0::"] {
            let (mut gauge, began) = (SystemGauge::default(), Instant::now());
            for at in [began, began + SHORTEST_SPAN] {
                assert_eq!(gauge.read_from(&|_| text.to_owned(), at), Usage::default());
            }
        }
    }
}
