//! MCP calls, in every revision.

mod batches;
mod circuits;
mod deadlines;
mod heartbeat;
mod legacy;
mod replies;
mod sessions;
mod verdicts;

const TIMEOUT: Option<i64> = Some(-32000);
const CIRCUIT_OPEN: Option<i64> = Some(-32001);
const INTERNAL_ERROR: Option<i64> = Some(-32603);
