//! A loopback name server, so that no test asks a real one.

use std::collections::HashMap;
use std::net::{IpAddr, SocketAddr};
use std::sync::{Arc, Mutex};
use std::time::Duration;

use tokio::net::UdpSocket;
use tokio::task::JoinSet;

const HEADER_LENGTH: usize = 12;
pub const A: u16 = 1;
pub const AAAA: u16 = 28;
pub const SERVFAIL: u8 = 2;
pub const NXDOMAIN: u8 = 3;
pub const REFUSED: u8 = 5;
/// Longer than any test, so that only the proxy's own rules make it ask again.
const TTL_SECONDS: u32 = 3600;

/// What goes wrong with the queries for one type of record.
#[derive(Clone, Copy, Debug)]
pub enum Fault {
    Ignore,
    /// Answers with this response code.
    Fail(u8),
    Delay(Duration),
}

#[derive(Default)]
struct Zone {
    faults: HashMap<u16, Fault>,
    records: HashMap<String, Vec<IpAddr>>,
    queries: usize,
}

pub struct NameServer {
    address: SocketAddr,
    zone: Arc<Mutex<Zone>>,
    _server: JoinSet<()>,
}

impl NameServer {
    pub async fn start() -> Self {
        let socket = Arc::new(UdpSocket::bind("127.0.0.1:0").await.unwrap());
        let address = socket.local_addr().unwrap();
        let zone = Arc::new(Mutex::new(Zone::default()));
        let served = Arc::clone(&zone);
        let mut server = JoinSet::new();
        server.spawn(async move {
            let mut query = [0; 1500];
            let mut responses = JoinSet::new();
            while let Ok((length, peer)) = socket.recv_from(&mut query).await {
                let Some((response, delay)) = served.lock().unwrap().respond(&query[..length]) else { continue };
                let socket = Arc::clone(&socket);
                responses.spawn(async move {
                    tokio::time::sleep(delay).await;
                    let _ = socket.send_to(&response, peer).await;
                });
            }
        });
        Self { address, zone, _server: server }
    }

    /// The `dns` section that points the proxy here, with `svc.test` as its search domain.
    pub fn section(&self, max_cache_time: &str) -> String {
        format!("dns: {{servers: [\"{}\"], search: [svc.test], max_cache_time: {max_cache_time}}}", self.address)
    }

    /// As [`section`](Self::section), with these search domains.
    pub fn searching(&self, domains: &str) -> String {
        format!("dns: {{servers: [\"{}\"], search: [{domains}]}}", self.address)
    }

    pub fn fault(&self, kind: u16, fault: Fault) {
        self.zone.lock().unwrap().faults.insert(kind, fault);
    }

    pub fn set(&self, name: &str, addresses: &[IpAddr]) {
        self.zone.lock().unwrap().records.insert(name.to_owned(), addresses.to_vec());
    }

    pub fn queries(&self) -> usize {
        self.zone.lock().unwrap().queries
    }
}

impl Zone {
    /// The response, and how long to hold it back.
    fn respond(&mut self, query: &[u8]) -> Option<(Vec<u8>, Duration)> {
        self.queries += 1;
        let (mut labels, mut at) = (Vec::new(), HEADER_LENGTH);
        while query[at] != 0 {
            let end = at + 1 + usize::from(query[at]);
            labels.push(String::from_utf8_lossy(&query[at + 1..end]).to_lowercase());
            at = end;
        }
        let kind = u16::from_be_bytes([query[at + 1], query[at + 2]]);
        let known = self.records.get(&labels.join("."));
        let mut answers: Vec<Vec<u8>> = (known.into_iter().flatten())
            .filter_map(|address| match (address, kind) {
                (IpAddr::V4(address), A) => Some(address.octets().to_vec()),
                (IpAddr::V6(address), AAAA) => Some(address.octets().to_vec()),
                _ => None,
            })
            .collect();

        let mut code = if known.is_some() { 0 } else { NXDOMAIN };
        let mut delay = Duration::ZERO;
        match self.faults.get(&kind) {
            Some(Fault::Ignore) => return None,
            Some(Fault::Fail(failure)) => {
                code = *failure;
                answers.clear();
            }
            Some(Fault::Delay(late)) => delay = *late,
            None => {}
        }

        // The query's id; an authoritative, recursive response; one question, the answers and nothing else.
        let mut response = vec![query[0], query[1], 0x85, 0x80 | code, 0, 1, 0, answers.len() as u8, 0, 0, 0, 0];
        response.extend(&query[HEADER_LENGTH..at + 5]);
        for data in answers {
            // A pointer to the question's name, then its type and class.
            response.extend([0xc0, HEADER_LENGTH as u8]);
            response.extend(&query[at + 1..at + 5]);
            response.extend(TTL_SECONDS.to_be_bytes());
            response.extend((data.len() as u16).to_be_bytes());
            response.extend(data);
        }
        Some((response, delay))
    }
}
