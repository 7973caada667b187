use std::error::Error;

use hickory_resolver::net::NoRecords;
use hickory_resolver::proto::op;

use super::*;

fn searched(host: &str, ndots: usize) -> Vec<String> {
    let search = ["my_net.test", "svc.test"].map(|domain| Name::from_ascii(domain).unwrap());
    candidates(host, &search, ndots).unwrap().iter().map(Name::to_ascii).collect()
}

#[test]
fn ndots_says_whether_a_name_is_tried_before_or_after_the_search_domains() {
    assert_eq!(searched("a_b", 1), ["a_b.my_net.test.", "a_b.svc.test.", "a_b."]);
    assert_eq!(searched("a.b", 1), ["a.b.", "a.b.my_net.test.", "a.b.svc.test."]);
    assert_eq!(searched("a.b", 5), ["a.b.my_net.test.", "a.b.svc.test.", "a.b."]);
    assert_eq!(searched("a.b.", 5), ["a.b."]);
    assert_eq!(searched("a.localhost", 5)[0], "a.localhost.");
}

#[test]
fn a_name_is_not_searched_where_it_would_be_too_long() {
    let host = vec!["a".repeat(61); 4].join(".");
    assert_eq!(searched(&host, 5), [format!("{host}.")]);
}

#[test]
fn a_name_that_dns_cannot_carry_is_invalid() {
    for host in ["a..b", "a!b", &"a".repeat(64)] {
        assert!(matches!(candidates(host, &[], 1), Err(DnsError::InvalidName)), "{host}");
    }
}

#[test]
fn the_families_alternate_whichever_answered_first() {
    let parse = |addresses: &[&str]| addresses.iter().map(|address| address.parse().unwrap()).collect::<Vec<_>>();
    let mixed = interleave(parse(&["::1", "127.0.0.1", "127.0.0.2"]));
    assert_eq!(mixed, parse(&["127.0.0.1", "::1", "127.0.0.2"]));
}

#[test]
fn a_failure_is_reported_before_a_name_that_does_not_exist() {
    let ascending = [DnsError::NoSuchName, DnsError::NoAddress, DnsError::ServerFailure(ResponseCode::ServFail)];
    for (index, lesser) in ascending.iter().enumerate() {
        for greater in &ascending[index..] {
            assert_eq!(lesser.clone().or(greater.clone()).to_string(), greater.to_string());
            assert_eq!(greater.clone().or(lesser.clone()).to_string(), greater.to_string());
        }
    }
}

#[test]
fn an_error_keeps_its_cause_but_not_the_name() {
    let timed_out = DnsError::from(NetError::Timeout);
    let cause = timed_out.source().and_then(|cause| cause.downcast_ref::<Arc<io::Error>>());
    assert_eq!(cause.map(|cause| cause.kind()), Some(io::ErrorKind::TimedOut));

    let query = op::Query::query(Name::from_ascii("secret.test.").unwrap(), RecordType::A);
    for error in [NoRecords::new(query, ResponseCode::NXDomain).into(), NetError::Msg("secret.test".to_owned())] {
        let error = DnsError::from(error);
        assert!(!format!("{error} {error:?}").contains("secret"), "{error:?}");
    }
}
