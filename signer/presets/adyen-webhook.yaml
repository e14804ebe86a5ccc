title: Adyen platform webhooks
engine: template
keys:
  hmac: {hash: [sha256]}
options:
  payload_template: "{payload}"
  signature_encoding: base64
  headers_map: {signature: HmacSignature, timestamp: ""}
  reformat_json: false
  allow_untimed: true
unconfirmed:
  - {option: headers_map, note: "the signature is in HmacSignature; Adyen's library names no header"}
verifies_with: file:adyen-webhook.secret?type=hmac&encoding=hex
steps:
  - Save the HMAC key in the key's file, in hex as it is shown. Payment webhooks, which carry their signature in the body, cannot be verified.
  - No time is signed, so a delivery can be replayed. Act on each event only once.
cases:
  - key: hmac
    method: POST
    url: https://app.example/hooks
    body: '{"a": 1}'
    base: '{"a": 1}'
    sends: {HmacSignature: ++//}
