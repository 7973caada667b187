"""Which of the SDKs' POST routes run a model, spelt as `sdk_routes` spells them.

Every route must be in one of the two tables, so that a newer SDK's routes get a decision. Hosted
agents, batches and the setting up of live sessions are side traffic: they act on a stored resource.
"""

from fnmatch import fnmatchcase

INFERENCE = {
    "openai": """
        /audio/speech /audio/transcriptions /audio/translations /chat/completions /completions
        /decisions /embeddings /images/edits /images/generations /images/variations /moderations
        /responses /responses/compact /videos /videos/*/remix /videos/edits /videos/extensions
    """,
    "anthropic": "/v1/messages",
    "gemini": """
        /*/decisions /*/interactions /*:batchEmbedContents /*:embedContent /*:generateContent
        /*:predict /*:predictLongRunning /*:streamGenerateContent
    """,
    "ollama": "/api/chat /api/embed /api/embeddings /api/generate /v1/systemone",
    "bedrock": """
        /async-invoke /model/*/converse /model/*/converse-stream /model/*/invoke
        /model/*/invoke-with-bidirectional-stream /model/*/invoke-with-response-stream /rerank
    """,
}

# `...` stands for the rest of a path, which may be nothing.
SIDE_TRAFFIC = {
    "openai": """
        /agents... /assistants... /audio/voice_consents... /audio/voices /batches...
        /chat/completions/* /chatkit/... /containers... /content_provenance_checks /conversations...
        /evals... /files /fine_tuning/... /live/sessions... /organization/... /projects/...
        /realtime/... /responses/*/cancel /responses/input_tokens /skills... /threads... /uploads...
        /vaults... /vector_stores... /videos/characters /webhook_endpoints...
    """,
    "anthropic": """
        /v1/agents... /v1/compliance/... /v1/deployments... /v1/dreams... /v1/environments...
        /v1/files /v1/memory_stores... /v1/messages/batches... /v1/messages/count_tokens
        /v1/organizations/... /v1/sessions... /v1/skills... /v1/tunnels... /v1/user_profiles...
        /v1/vaults...
    """,
    "gemini": """
        /*/agents... /*/credentials /*/environments /*/interactions/*/auth_tokens
        /*/interactions/*/cancel /*/triggers... /*/tuningJobs... /*/voices /*/webhooks...
        /*:asyncBatchEmbedContent /*:batchGenerateContent /*:cancel /*:computeTokens /*:countTokens
        /*:fetchPredictOperation /*:importFile /auth_tokens /batchPredictionJobs... /batches/...
        /cachedContents /fileSearchStores /files:register /tunedModels /tuningJobs /upload/...
    """,
    "ollama": """
        /api/blobs/* /api/copy /api/create /api/pull /api/push /api/show /api/web_fetch
        /api/web_search
    """,
    "bedrock": """
        /agenticRetrieveStream /agents/... /flows/... /generateQuery /guardrail-checks/invoke
        /guardrail/... /knowledgebases/... /model/*/count-tokens /optimize-prompt
        /retrieveAndGenerate /retrieveAndGenerateStream /sessions/... /tags/*
    """,
}


def inference_routes(sdk: str) -> set[str]:
    return set(INFERENCE[sdk].split())


def is_side_traffic(sdk: str, route: str) -> bool:
    patterns = SIDE_TRAFFIC[sdk].replace("*", "[*]").replace("...", "*").split()
    return any(fnmatchcase(route, pattern) for pattern in patterns)
