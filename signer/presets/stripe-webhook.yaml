title: Stripe webhooks
engine: template
keys:
  hmac: {hash: [sha256]}
options:
  payload_template: "{timestamp}.{payload}"
  signature_template: t={timestamp},v1={signature}
  signature_encoding: hex
  headers_map: {signature: Stripe-Signature, timestamp: ""}
  several_signatures: true
  reformat_json: false
verifies_with: file:stripe-webhook.secret?type=hmac
steps:
  - Save the endpoint's signing secret in the key's file, whole, with its whsec_.
cases:
  - key: hmac
    time: 1700000000
    method: POST
    url: https://app.example/hooks
    body: '{"a": 1}'
    base: '1700000000.{"a": 1}'
    sends: {Stripe-Signature: "t=1700000000,v1=fbefff"}
