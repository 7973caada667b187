//! The wire format of each streaming LLM API.

use serde_json::{Value, json};

use super::{Answer, Call, Proxy, Reply};

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Api {
    Chat,
    Completions,
    Responses,
    Anthropic,
    Gemini,
    Ollama,
}

use Api::*;

pub const APIS: [Api; 6] = [Chat, Completions, Responses, Anthropic, Gemini, Ollama];

/// An event with no name.
pub fn data(body: Value) -> String {
    format!("data: {body}\n\n")
}

/// An event named after the `type` in its body.
pub fn typed(body: Value) -> String {
    format!("event: {}\ndata: {body}\n\n", body["type"].as_str().unwrap())
}

pub fn chat_chunk(delta: Value, finish_reason: Option<&str>) -> String {
    let choice = json!({"index": 0, "delta": delta, "finish_reason": finish_reason});
    data(json!({"id": "c1", "object": "chat.completion.chunk", "choices": [choice]}))
}

pub fn anthropic_delta(delta: Value) -> String {
    typed(json!({"type": "content_block_delta", "index": 0, "delta": delta}))
}

pub fn gemini_part(part: Value) -> String {
    data(json!({"candidates": [{"content": {"role": "model", "parts": [part]}}]}))
}

impl Api {
    /// Usable as an upstream's name.
    pub fn name(self) -> String {
        format!("{self:?}").to_lowercase()
    }

    pub fn call(self, proxy: &Proxy, upstream: &str, model: &str, stream: bool) -> Call {
        let messages = json!([{"role": "user", "content": "Hi"}]);
        let gemini_action = if stream { "streamGenerateContent?alt=sse" } else { "generateContent" };
        let gemini_path = format!("/v1beta/models/{model}:{gemini_action}");
        let (path, body) = match self {
            Chat => ("/v1/chat/completions", json!({"model": model, "messages": messages, "stream": stream})),
            Completions => ("/v1/completions", json!({"model": model, "prompt": "Hi", "stream": stream})),
            Responses => ("/v1/responses", json!({"model": model, "input": "Hi", "stream": stream})),
            Anthropic => ("/v1/messages", json!({"model": model, "messages": messages, "stream": stream})),
            Gemini => (&*gemini_path, json!({"contents": [{"parts": [{"text": "Hi"}]}]})),
            Ollama => ("/api/chat", json!({"model": model, "messages": messages, "stream": stream})),
        };
        proxy.post_json(&format!("/{upstream}{path}"), body)
    }

    /// The head of a stream, and whatever comes before its first token.
    pub fn begin(self) -> Reply {
        match self {
            Chat => Reply::sse().send(chat_chunk(json!({"role": "assistant", "content": ""}), None)),
            Responses => Reply::sse()
                .send(typed(json!({"type": "response.created", "response": {"status": "in_progress", "error": null}}))),
            Anthropic => Reply::sse().send(typed(json!({"type": "message_start", "message": {"content": []}}))),
            Completions | Gemini => Reply::sse(),
            Ollama => Reply::stream("application/x-ndjson"),
        }
    }

    /// Keeps a connection alive, and is no token.
    pub fn ping(self) -> String {
        match self {
            Anthropic => typed(json!({"type": "ping"})),
            Ollama => "\n".to_owned(),
            _ => ": keep-alive\n\n".to_owned(),
        }
    }

    /// Has the text `Hello`.
    pub fn token(self) -> String {
        match self {
            Chat => chat_chunk(json!({"content": "Hello"}), None),
            Completions => data(json!({"choices": [{"index": 0, "text": "Hello", "finish_reason": null}]})),
            Responses => typed(json!({"type": "response.output_text.delta", "delta": "Hello"})),
            Anthropic => anthropic_delta(json!({"type": "text_delta", "text": "Hello"})),
            Gemini => gemini_part(json!({"text": "Hello"})),
            Ollama => format!("{}\n", json!({"message": {"role": "assistant", "content": "Hello"}, "done": false})),
        }
    }

    pub fn end(self) -> String {
        match self {
            Chat => chat_chunk(json!({}), Some("stop")) + "data: [DONE]\n\n",
            Completions => data(json!({"choices": [{"text": "", "finish_reason": "stop"}]})) + "data: [DONE]\n\n",
            Responses => {
                typed(json!({"type": "response.completed", "response": {"status": "completed", "error": null}}))
            }
            Anthropic => {
                typed(json!({"type": "message_delta", "delta": {"stop_reason": "end_turn"}}))
                    + &typed(json!({"type": "message_stop"}))
            }
            Gemini => data(json!({"candidates": [{"content": {"parts": [{"text": ""}]}, "finishReason": "STOP"}]})),
            Ollama => format!("{}\n", json!({"message": {"content": ""}, "done": true, "done_reason": "stop"})),
        }
    }

    /// The body of a good answer that is not streamed.
    pub fn answer(self) -> Value {
        let message = json!({"role": "assistant", "content": "Hello"});
        match self {
            Chat => json!({"object": "chat.completion", "choices": [{"message": message, "finish_reason": "stop"}]}),
            Completions => {
                json!({"object": "text_completion", "choices": [{"text": "Hello", "finish_reason": "stop"}]})
            }
            Responses => json!({"object": "response", "status": "completed", "error": null, "output": [message]}),
            Anthropic => {
                json!({"type": "message", "content": [{"type": "text", "text": "Hello"}], "stop_reason": "end_turn"})
            }
            Gemini => json!({"candidates": [{"content": {"parts": [{"text": "Hello"}]}, "finishReason": "STOP"}]}),
            Ollama => json!({"message": message, "done": true, "done_reason": "stop"}),
        }
    }

    pub fn healthy(self) -> Reply {
        Reply::json(200, self.answer())
    }

    pub fn healthy_stream(self) -> Reply {
        self.begin().send(self.token()).send(self.end())
    }

    /// Asserts that the proxy made this reply, in the shape that the provider's SDK reads.
    pub fn assert_refusal(self, answer: &Answer, status: u16, reason: &str) {
        assert_eq!((answer.status, answer.reason()), (status, reason), "{self:?}: {answer:?}");
        assert!(answer.header("content-type").starts_with("application/json"), "{self:?}: {answer:?}");
        self.assert_error_shape(&answer.json());
        match self {
            Gemini => assert_eq!(answer.json()["error"]["code"], status),
            Ollama => {}
            _ => assert_eq!(answer.json()["error"]["code"], reason, "{self:?}"),
        }
    }

    /// Asserts that every event is whole, and that the last one makes the provider's SDK raise.
    pub fn assert_ends_in_error(self, answer: &Answer) {
        assert!(answer.status == 200 && !answer.aborted, "{self:?}: {answer:?}");
        let mut bodies: Vec<Value> = if self == Ollama {
            assert!(answer.body.ends_with(b"\n"), "{answer:?}");
            let text = answer.text();
            text.lines().filter(|line| !line.is_empty()).map(|line| serde_json::from_str(line).unwrap()).collect()
        } else {
            let events = answer.events();
            let name = events.last().map(|event| event.name.as_str());
            assert_eq!(name, Some(if self == Gemini { "" } else { "error" }), "{self:?}: {answer:?}");
            events.iter().map(|event| event.json()).collect()
        };
        self.assert_error_shape(&bodies.pop().unwrap_or_default());
    }

    fn assert_error_shape(self, body: &Value) {
        let error = &body["error"];
        let fits = match self {
            Gemini => {
                body.to_string().starts_with(r#"{"error":"#)
                    && error["code"].is_u64()
                    && error["status"].is_string()
                    && error["message"].is_string()
            }
            Ollama => error.is_string(),
            _ => body["type"] == "error" && error["type"].is_string() && error["message"].is_string(),
        };
        assert!(fits, "not an error that a {self:?} client reads: {body}");
    }
}
