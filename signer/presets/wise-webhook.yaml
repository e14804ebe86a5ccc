title: Wise webhooks
engine: template
keys:
  rsa: {hash: [sha256], rsa_padding: [pkcs1]}
options:
  payload_template: "{payload}"
  signature_encoding: base64
  headers_map: {signature: X-Signature-SHA256, timestamp: ""}
  reformat_json: false
  allow_untimed: true
verifies_with: file:wise-webhook.pem
steps:
  - Save Wise's public key in the key's file; the sandbox has its own. It signs for all of Wise's customers, so check that an event is about your profile.
  - No time is signed, so a delivery can be replayed. Act on each event only once.
cases:
  - key: rsa
    method: POST
    url: https://app.example/hooks
    body: '{"a": 1}'
    base: '{"a": 1}'
    sends: {X-Signature-SHA256: ++//}
