title: Amazon Pay (API v2)
engine: template
keys:
  rsa: {hash: [sha256], rsa_padding: [pss]}
options:
  values:
    canonical_request: "{request_method}\n{path}\n{query|recode_pairs|sort_pairs}\n{header_lines}\n{header_names}\n{payload|sha256|hex}"
  payload_template: "AMZN-PAY-RSASSA-PSS-V2\n{canonical_request|sha256|hex}"
  signature_template: AMZN-PAY-RSASSA-PSS-V2 PublicKeyId={key_id}, SignedHeaders={header_names}, Signature={signature}
  signed_headers: [accept, content-type, "user-agent?", x-amz-pay-date, x-amz-pay-host, x-amz-pay-region,
    "x-amz-pay-authtoken?", "x-amz-pay-idempotency-key?"]
  header_form: canonical
  headers_map: {signature: Authorization, timestamp: x-amz-pay-date}
  set_headers: {x-amz-pay-host: "{host}"}
  fill_headers:
    Accept: {value: application/json}
    Content-Type: {value: application/json}
  timespec: rfc3339
  reformat_json: false
steps:
  - Make an RSA key of 2048 bits, and upload the PEM from `sidesign keys KEY_URI --format pem` in Integration Central.
  - Give the Public Key ID as key_id, and your region in the header x-amz-pay-region.
starter: |
  key_id: your-public-key-id
  base_url: https://pay-api.amazon.com  # or pay-api.amazon.eu, pay-api.amazon.jp
  headers:
    x-amz-pay-region: na  # or eu, jp
cases:
  - key: rsa
    key_id: LIVE-1
    time: 1700000000
    method: POST
    url: https://pay-api.amazon.eu/live/v2/charges?b=2&a=x+y
    headers: {x-amz-pay-region: eu, x-amz-pay-idempotency-key: i-1}
    body: '{"a":1}'
    base: "AMZN-PAY-RSASSA-PSS-V2\ne74e370fd0641e66eab0bc6a71106bcd7ec021e7e64380f3994baea0e1081cad"
    sends:
      Authorization: AMZN-PAY-RSASSA-PSS-V2 PublicKeyId=LIVE-1, SignedHeaders=accept;content-type;x-amz-pay-date;x-amz-pay-host;x-amz-pay-idempotency-key;x-amz-pay-region, Signature=++//
