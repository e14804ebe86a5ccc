title: GitHub webhooks
engine: template
keys:
  hmac: {hash: [sha256]}
options:
  payload_template: "{payload}"
  signature_template: sha256={signature}
  signature_encoding: hex
  headers_map: {signature: X-Hub-Signature-256, timestamp: ""}
  reformat_json: false
  allow_untimed: true
verifies_with: file:github-webhook.secret?type=hmac
steps:
  - Save the webhook's secret in the key's file.
  - No time is signed, so a delivery can be replayed. Act on each event only once.
cases:
  - key: hmac
    method: POST
    url: https://app.example/hooks
    body: '{"a": 1}'
    base: '{"a": 1}'
    sends: {X-Hub-Signature-256: sha256=fbefff}
