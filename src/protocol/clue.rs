//! What an error means, whatever status it came under.
//!
//! Real servers answer 500 to a prompt that is too long, and 400 to an empty account. Each
//! protocol lists the codes and phrases that it knows in a [`Vocabulary`].

/// No error needs more to say what it is, and the rest may be an echo of a long prompt.
const MESSAGE_READ: usize = 1024;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Meaning {
    /// The error names the caller's input as its cause.
    Mistake,
    /// No tool, prompt or model has this name. That is a mistake, unless the name has just worked.
    UnknownName,
    /// A provider's catch-all for bad requests, which some put on every error.
    BadRequest,
    /// The account cannot be served.
    Account,
    /// The server says that the fault is its own.
    Outage,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Clue {
    pub meaning: Meaning,
    /// The vocabulary's entry that fitted. It is safe to log, unlike the upstream's own text.
    pub words: &'static str,
}

type Table = &'static [(Meaning, &'static [&'static str])];

/// The tables are read in this order, and the first entry that fits decides.
pub struct Vocabulary {
    /// Codes and types that name one cause.
    pub codes: Table,
    /// Phrases in lower case, for errors that have no such code. `*` stands for any text.
    pub messages: Table,
    /// Codes and types that cover many causes.
    pub classes: Table,
}

/// What an error says of itself.
#[derive(Debug, Default)]
pub struct Statement {
    codes: Vec<String>,
    messages: Vec<String>,
}

impl Statement {
    pub fn add_code(&mut self, code: &str) {
        self.codes.push(code.to_owned());
    }

    pub fn add_message(&mut self, message: &str) {
        self.messages.push(message.chars().take(MESSAGE_READ).flat_map(char::to_lowercase).collect());
    }

    pub fn clue(&self, vocabularies: &[&Vocabulary]) -> Option<Clue> {
        let has_code = |_, words: &str| self.codes.iter().any(|code| code.eq_ignore_ascii_case(words));
        let has_phrase = |meaning, words: &str| self.messages.iter().any(|message| says(message, meaning, words));
        let by_code = || vocabularies.iter().find_map(|known| find(known.codes, has_code));
        let by_message = || vocabularies.iter().find_map(|known| find(known.messages, has_phrase));
        let by_class = || {
            let classes = vocabularies.iter().filter_map(|known| find(known.classes, has_code));
            classes.min_by_key(|clue| clue.meaning == Meaning::BadRequest)
        };
        by_code().or_else(by_message).or_else(by_class)
    }
}

fn find(table: Table, fits: impl Fn(Meaning, &str) -> bool) -> Option<Clue> {
    table.iter().find_map(|(meaning, entries)| {
        let words = entries.iter().find(|words| fits(*meaning, words))?;
        Some(Clue { meaning: *meaning, words })
    })
}

fn says(message: &str, meaning: Meaning, phrase: &str) -> bool {
    // A caller's words must not open a circuit.
    let is_failure = matches!(meaning, Meaning::Account | Meaning::Outage);
    contains_phrase(if is_failure { before_echo(message) } else { message }, phrase)
}

/// Cuts a message where it begins to quote the input that it complains of. Any other quotation
/// stays, since it may be an error that a gateway passes on.
fn before_echo(message: &str) -> &str {
    const COMPLAINTS: [&str; 7] =
        ["input", "invalid", "unexpected", "unknown", "unrecognized", "unsupported", "validation"];
    // vLLM prints Pydantic's list of complaints, each with its input.
    if message.starts_with("[{'type': ") {
        return "";
    }
    // After a letter it is an apostrophe.
    let mut leads = message.match_indices(['\'', '"', '`']).filter_map(|(at, _)| message.get(..at));
    match leads.find(|lead| !lead.ends_with(char::is_alphanumeric)) {
        Some(lead) if lead.is_empty() || COMPLAINTS.iter().any(|word| lead.contains(word)) => lead,
        _ => message,
    }
}

fn contains_phrase(message: &str, phrase: &str) -> bool {
    phrase.split('*').try_fold(message, |rest, part| Some(rest.split_once(part)?.1)).is_some()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn quoted_input_says_nothing_of_the_account_but_a_quoted_error_does() {
        let known = Vocabulary { codes: &[], messages: &[(Meaning::Account, &["spending limit"])], classes: &[] };
        for (message, is_account) in [
            ("Invalid value: 'what's my spending limit'. Supported values are: 'low'", false),
            ("Invalid input {'message': 'raise my spending limit'}", false),
            ("[{'type': 'missing', 'input': {'content': 'What is my spending limit?'}}]", false),
            ("'spending limit' is not one of ['low', 'high']", false),
            ("You've reached the spending limit of team 'a'", true),
            ("Team 'a' has reached its spending limit", true),
            ("Error code: 400 - {'error': 'Spending limit reached'}", true),
            (r#"Provider returned {"type":"invalid_request_error","detail":"Spending limit reached"}"#, true),
        ] {
            let mut statement = Statement::default();
            statement.add_message(message);
            assert_eq!(statement.clue(&[&known]).is_some(), is_account, "{message}");
        }
    }
}
