title: GoCardless webhooks
engine: template
keys:
  hmac: {hash: [sha256]}
options:
  payload_template: "{payload}"
  signature_encoding: hex
  headers_map: {signature: Webhook-Signature, timestamp: ""}
  reformat_json: false
  allow_untimed: true
verifies_with: file:gocardless-webhook.secret?type=hmac
steps:
  - Save the endpoint's secret in the key's file.
  - No time is signed, so a delivery can be replayed. Act on each event only once.
cases:
  - key: hmac
    method: POST
    url: https://app.example/hooks
    body: '{"a": 1}'
    base: '{"a": 1}'
    sends: {Webhook-Signature: fbefff}
