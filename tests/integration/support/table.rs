//! Tables of cases. The rows run at once, so a table of timeouts takes as long as one.

use futures_util::future::join_all;

use super::{Answer, Call, Config, Proxy, Reply, Upstream};

pub async fn each<Row>(rows: impl IntoIterator<Item = Row>, check: impl AsyncFn(Row)) {
    join_all(rows.into_iter().map(|row| check(row))).await;
}

/// Gives each `(name, reply, verdict)` row an upstream with `settings`, makes one call to it, and compares
/// [`Proxy::verdict`]. A call that is not a failure must also arrive unchanged. Returns the answers in row order.
pub async fn assert_verdicts(
    settings: &str,
    call: impl Fn(&Proxy, &str) -> Call,
    rows: impl IntoIterator<Item = (impl ToString, Reply, &str)>,
) -> Vec<Answer> {
    let rows: Vec<_> = rows
        .into_iter()
        .map(|(name, reply, verdict)| (name.to_string(), reply.bytes(), Upstream::always(reply), verdict))
        .collect();
    let config = rows.iter().fold(Config::default(), |config, row| config.upstream(&row.0, &row.2, settings));
    let proxy = Proxy::start(config).await;
    let answers = join_all(rows.iter().map(|row| call(&proxy, &row.0).into_future())).await;

    let mut wrong = Vec::new();
    for ((name, sent, upstream, expected), answer) in rows.iter().zip(&answers) {
        let verdict = proxy.verdict(name).await;
        let untouched = answer.body == *sent && !answer.aborted && answer.reason().is_empty();
        let requests = upstream.requests();
        if verdict != *expected {
            wrong.push(format!("{name}: expected {expected:?}, got {verdict:?} and {answer:?}"));
        } else if !expected.contains(':') && !untouched {
            wrong.push(format!("{name}: changed on the way to {answer:?}"));
        } else if requests.iter().skip(1).any(|request| request.body == requests[0].body) {
            wrong.push(format!("{name}: sent upstream more than once"));
        }
    }
    assert!(wrong.is_empty(), "{}", wrong.join("\n"));
    answers
}
