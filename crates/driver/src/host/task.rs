//! The passes that a job can run, each with the type of its output.

use std::time::Duration;

use serde::{Deserialize, Serialize};

use super::breakpoints::map_code;
use crate::code::map::CodeMap;
use crate::engine::GrowthLimits;
use crate::engine::ordered::{self, Loader};
use crate::engine::passes::{self, Checks, ForeignLock, Pass, Question, Verified};
use crate::system::link::Failure;

/// The arguments of one pass.
pub(crate) trait TaskRequest: Into<Task> {
    type Output;

    /// `None` if `answer` is that of another pass.
    fn output(answer: TaskOutput) -> Option<Self::Output>;
}

/// Defines a [`TaskRequest`] for each pass, and the two enums that carry any request and any output to another process.
macro_rules! tasks {
    (|$pass:ident, $loader:ident| $($(#[$gate:meta])* $name:ident { $($field:ident: $type:ty),* } -> $output:ty = $run:expr;)*) => {
        #[derive(Clone, Serialize, Deserialize)]
        pub(crate) enum Task {
            $($(#[$gate])* $name($name),)*
        }

        #[derive(Serialize, Deserialize)]
        pub(crate) enum TaskOutput {
            $($(#[$gate])* $name($output),)*
        }

        impl Task {
            pub(super) fn run(&self, $pass: &Pass, $loader: Option<Loader>) -> Result<TaskOutput, Failure> {
                match self {
                    $($(#[$gate])* Self::$name($name { $($field),* }) => $run.map(TaskOutput::$name),)*
                }
            }
        }

        $(
            $(#[$gate])*
            #[derive(Clone, Serialize, Deserialize)]
            pub(crate) struct $name {
                $(pub(crate) $field: $type,)*
            }

            $(#[$gate])*
            impl From<$name> for Task {
                fn from(request: $name) -> Self {
                    Self::$name(request)
                }
            }

            $(#[$gate])*
            impl TaskRequest for $name {
                type Output = $output;

                fn output(answer: TaskOutput) -> Option<$output> {
                    if let TaskOutput::$name(output) = answer { Some(output) } else { None }
                }
            }
        )*
    };
}

tasks! {
    |pass, loader|
    Verify { checks: Checks } -> Verified = pass.verify(checks);
    Ordered { ordered: ordered::Ordered } -> Verified = pass.ordered(ordered, loader);
    Growth { live_bytes: u64, limits: GrowthLimits } -> Verified = pass.growth(*live_bytes, *limits);
    Fork { largest: u64, timeout: Duration } -> Verified = pass.forking(*largest, *timeout);
    ForkBeside { lock: ForeignLock, largest: u64, timeout: Duration } -> Verified =
        pass.forking_beside(*lock, *largest, *timeout);
    ForkWhileGrowing { size: usize, timeout: Duration } -> Verified = pass.forking_while_growing(*size, *timeout);
    ErrorCodes {} -> Verified = pass.error_codes();
    Ask { question: Question } -> passes::Answer = pass.answer(*question);
    MapCode {} -> CodeMap = map_code(pass);
    #[cfg(feature = "full")]
    Throughput {} -> passes::Throughput = pass.throughput();
    #[cfg(feature = "full")]
    Metered { ops: u64 } -> crate::engine::OwnTime = pass.own_time(*ops);
    #[cfg(feature = "full")]
    Latency { rate: Option<u64> } -> passes::Latencies = pass.latency(*rate);
    #[cfg(feature = "full")]
    Slices {} -> crate::engine::tail::Slices = pass.slices();
    #[cfg(feature = "full")]
    Accounts { threshold: u64, page_fault_nanos: u64 } -> crate::engine::tail::Accounts = pass.accounts(*threshold, *page_fault_nanos);
    #[cfg(feature = "full")]
    Samples { threshold: u64 } -> crate::engine::tail::Samples = pass.samples(*threshold);
    #[cfg(feature = "full")]
    Memory {} -> passes::Memory = pass.memory();
    #[cfg(feature = "full")]
    Soak { checks: Checks, rate: Option<u64> } -> passes::Soaked = pass.soak(checks, *rate);
    #[cfg(feature = "full")]
    InProcesses { orders: crate::engine::processes::Orders } -> crate::engine::processes::ProcessReport = pass.in_processes(*orders);
}
