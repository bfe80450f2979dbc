//! The memory limit of this process's control group.

use std::path::Path;

/// The lowest limit on the process's group or on any above it, under either version of cgroups.
pub(super) fn memory_limit() -> Option<u64> {
    lowest_limit(|path| std::fs::read_to_string(path).ok())
}

fn lowest_limit(read: impl Fn(&Path) -> Option<String>) -> Option<u64> {
    let groups = read(Path::new("/proc/self/cgroup"))?;
    let mounts = read(Path::new("/proc/self/mountinfo"))?;
    let has_memory = |controllers: &str| controllers.split(',').any(|name| name == "memory");
    let limit_under = |mount: &str| {
        let (place, filesystem) = mount.split_once(" - ")?;
        let place: Vec<&str> = place.split(' ').collect();
        let root = *place.get(3)?;
        let mount_point = Path::new(*place.get(4)?);
        let (is_v2, file) = match filesystem.split(' ').collect::<Vec<_>>()[..] {
            ["cgroup2", ..] => (true, "memory.max"),
            ["cgroup", _, options] if has_memory(options) => (false, "memory.limit_in_bytes"),
            _ => return None,
        };
        let group = groups.lines().find_map(|line| {
            let (controllers, group) = line.split_once(':')?.1.split_once(':')?;
            let is_ours = if is_v2 { controllers.is_empty() } else { has_memory(controllers) };
            is_ours.then_some(Path::new(group))
        })?;
        // A container's mount starts at its own group, and not at the root.
        let below_mount = group.strip_prefix(root).unwrap_or(Path::new(""));
        below_mount
            .ancestors()
            .filter_map(|folder| read(&mount_point.join(folder).join(file))?.trim().parse().ok())
            .min()
    };
    mounts.lines().filter_map(limit_under).min()
}

#[cfg(test)]
mod tests {
    use super::*;

    fn limit(groups: &str, mount: &str, files: &[(&str, &str)]) -> Option<u64> {
        let process = [("/proc/self/cgroup", groups), ("/proc/self/mountinfo", mount)];
        lowest_limit(|path| Some(process.iter().chain(files).find(|(name, _)| Path::new(name) == path)?.1.to_owned()))
    }

    #[test]
    fn a_nested_group_has_the_lowest_limit_above_it() {
        let mount = "30 24 0:26 / /sys/fs/cgroup rw shared:4 - cgroup2 cgroup2 rw";
        let files = [
            ("/sys/fs/cgroup/a/memory.max", "9000\n"),
            ("/sys/fs/cgroup/a/b/memory.max", "4000\n"),
            ("/sys/fs/cgroup/a/b/c/memory.max", "max\n"),
        ];
        assert_eq!(limit("0::/a/b/c\n", mount, &files), Some(4000));
        assert_eq!(limit("0::/other\n", mount, &files), None);
    }

    #[test]
    fn version_1_is_read_on_a_host_and_in_a_container() {
        let groups = "5:cpu:/elsewhere\n4:memory:/docker/job\n0::/\n";
        let mount = |root| format!("36 25 0:31 {root} /sys/fs/cgroup/memory rw - cgroup cgroup rw,memory");
        let on_host = [("/sys/fs/cgroup/memory/docker/job/memory.limit_in_bytes", "5000\n")];
        assert_eq!(limit(groups, &mount("/"), &on_host), Some(5000));
        let inside = [("/sys/fs/cgroup/memory/memory.limit_in_bytes", "6000\n")];
        assert_eq!(limit(groups, &mount("/docker/job"), &inside), Some(6000));
    }
}
