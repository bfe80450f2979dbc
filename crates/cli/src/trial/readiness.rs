//! Telling when a server has started up.

use std::fs;
use std::time::{Duration, Instant};

use rustix::process::Pid;

use crate::launch::procfs::{path_in_proc, status};

/// A server that listens is ready once it has been idle for so long, since it may still be loading its data.
const IDLE_WHEN_LISTENING: Duration = Duration::from_millis(30);
/// The first run waits this long for an idle server to listen. Later runs know whether it will.
const IDLE_AT_FIRST: Duration = Duration::from_secs(2);
const IDLE_WITHOUT_A_SOCKET: Duration = Duration::from_millis(300);
/// A server that listens and is never idle is taken as ready after so long.
const LONGEST_WHEN_LISTENING: Duration = Duration::from_secs(3);

/// A table of sockets in `/proc`. A socket listens if its `state_column` reads `listening`.
struct SocketTable {
    file: &'static str,
    state_column: usize,
    listening: &'static str,
    inode_column: usize,
}

const SOCKET_TABLES: [SocketTable; 5] = [
    SocketTable { file: "net/unix", state_column: 3, listening: "00010000", inode_column: 6 },
    SocketTable { file: "net/tcp", state_column: 3, listening: "0A", inode_column: 9 },
    SocketTable { file: "net/tcp6", state_column: 3, listening: "0A", inode_column: 9 },
    SocketTable { file: "net/udp", state_column: 3, listening: "07", inode_column: 9 },
    SocketTable { file: "net/udp6", state_column: 3, listening: "07", inode_column: 9 },
];

/// The inodes of the sockets that wait for clients, as `process` sees them.
fn listening_sockets(process: Pid) -> Vec<String> {
    let mut sockets = Vec::new();
    for table in SOCKET_TABLES {
        let bytes = fs::read(path_in_proc(process, table.file)).unwrap_or_default();
        for line in String::from_utf8_lossy(&bytes).lines() {
            let fields: Vec<&str> = line.split_whitespace().collect();
            if fields.get(table.state_column) == Some(&table.listening)
                && let Some(inode) = fields.get(table.inode_column)
            {
                sockets.push(format!("socket:[{inode}]"));
            }
        }
    }
    sockets
}

fn listens(process: Pid) -> bool {
    let files = fs::read_dir(path_in_proc(process, "fd")).into_iter().flatten().flatten();
    let targets = files.filter_map(|file| fs::read_link(file.path()).ok()?.into_os_string().into_string().ok());
    let sockets: Vec<String> = targets.filter(|target| target.starts_with("socket:")).collect();
    !sockets.is_empty() && listening_sockets(process).iter().any(|socket| sockets.contains(socket))
}

pub(super) struct Readiness {
    /// Whether the server listened in an earlier run.
    will_listen: Option<bool>,
    listening_since: Option<Instant>,
    idle_since: Instant,
    cpu_ticks: u64,
}

impl Readiness {
    pub(super) fn new(will_listen: Option<bool>) -> Self {
        Self { will_listen, listening_since: None, idle_since: Instant::now(), cpu_ticks: 0 }
    }

    pub(super) fn listens(&self) -> bool {
        self.listening_since.is_some()
    }

    /// Looks at the server's processes once more.
    pub(super) fn is_ready(&mut self, members: &[Pid]) -> bool {
        let statuses: Vec<_> = members.iter().filter_map(|&member| status(member)).collect();
        let cpu_ticks = statuses.iter().map(|status| status.cpu_ticks).sum();
        if cpu_ticks != self.cpu_ticks || statuses.iter().any(|status| matches!(status.state, 'R' | 'D')) {
            self.idle_since = Instant::now();
        }
        self.cpu_ticks = cpu_ticks;
        if !self.listens() && members.iter().any(|&member| listens(member)) {
            self.listening_since = Some(Instant::now());
        }
        let idle = self.idle_since.elapsed();
        match (self.listening_since, self.will_listen) {
            (Some(since), _) => idle >= IDLE_WHEN_LISTENING || since.elapsed() >= LONGEST_WHEN_LISTENING,
            (None, Some(true)) => false,
            (None, Some(false)) => idle >= IDLE_WITHOUT_A_SOCKET,
            (None, None) => idle >= IDLE_AT_FIRST,
        }
    }
}
