title: GoCardless
engine: rfc9421
keys:
  p521: {hash: [sha512], ecdsa_format: [der]}  # DER, although the RFC has raw
options:
  label: sig-1
  input_header: Gc-Signature-Input
  signature_header: Gc-Signature
  components: ["@method", "@authority", "@request-target", "content-digest?", "content-type?", "content-length?"]
  params: [keyid, created, nonce]
  nonce_format: uuid
  digest: sha-256
  digest_names: {sha-256: sha256}
  digest_on: []
  fill_headers:
    Content-Type: {value: application/json, with_body: true}
unconfirmed:
  - {option: components, note: "@request-target has the query, as the guide says; GoCardless's Node SDK signs only the path"}
steps:
  - Make a P-521 key, and upload the PEM from `sidesign keys KEY_URI --format pem` in the dashboard.
  - Give the id that starts with RSK as key_id.
starter: |
  key_id: your-RSK-id
  base_url: https://api-sandbox.gocardless.com  # production is https://api.gocardless.com
cases:
  - key: p521
    key_id: RSK1
    time: 1700000000
    method: POST
    url: https://api.gocardless.com/payments?a=1
    body: '{"a":1}'
    base: |-
      "@method": POST
      "@authority": api.gocardless.com
      "@request-target": /payments?a=1
      "content-digest": sha256=:AVq9f1zFei3ZS3WQ8ErYCEJzkF7jPsXOvq5iJ2qX+GI=:
      "content-type": application/json
      "content-length": 7
      "@signature-params": ("@method" "@authority" "@request-target" "content-digest" "content-type" "content-length");keyid="RSK1";created=1700000000;nonce="00000000-0000-4000-8000-000000000000"
    sends: {Gc-Signature: "sig-1=:++//:"}
