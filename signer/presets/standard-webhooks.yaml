title: Standard Webhooks
engine: template
keys:
  hmac: {hash: [sha256]}
options:
  payload_template: "{header:webhook-id}.{timestamp}.{payload}"
  signature_template: v1,{signature}
  headers_map: {signature: webhook-signature, timestamp: webhook-timestamp}
  fill_headers:
    webhook-id: {generate: uuid}
  several_signatures: true
  reformat_json: false
verifies_with: file:standard-webhooks.secret?type=hmac&encoding=base64
steps:
  - Save the endpoint's secret in the key's file as it is shown, with its whsec_.
  - To send webhooks, name the secret as the profile's key, and give a retry the webhook-id of its first attempt.
cases:
  - key: hmac
    time: 1700000000
    method: POST
    url: https://app.example/hooks
    headers: {webhook-id: msg_1}
    body: '{"a": 1}'
    base: 'msg_1.1700000000.{"a": 1}'
    sends: {webhook-signature: "v1,++//", webhook-timestamp: "1700000000"}
