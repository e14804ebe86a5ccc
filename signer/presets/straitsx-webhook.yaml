title: StraitsX callbacks
engine: template
keys:
  hmac: {hash: [sha256]}
options:
  payload_template: "{payload}"
  signature_encoding: hex
  headers_map: {signature: Xfers-Signature, timestamp: ""}
  reformat_json: false
  allow_untimed: true
verifies_with: file:straitsx-webhook.secret?type=hmac
steps:
  - Save the signing secret from the dashboard in the key's file.
  - No time is signed, so a delivery can be replayed. Act on each event only once.
cases:
  - key: hmac
    method: POST
    url: https://app.example/hooks
    body: '{"a": 1}'
    base: '{"a": 1}'
    sends: {Xfers-Signature: fbefff}
