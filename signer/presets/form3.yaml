title: Form3
engine: cavage
keys:
  rsa: {hash: [sha256], rsa_padding: [pkcs1]}
options:
  header: Authorization
  components: [(request-target), host, date, "content-type?", "digest?", "content-length?"]
  digest: sha-256
  digest_on: []
  fill_headers:
    Content-Type: {value: application/vnd.api+json, with_body: true}
steps:
  - Make an RSA key, register the PEM from `sidesign keys KEY_URI --format pem` for your user, and give its UUID as key_id.
starter: |
  key_id: your-public-key-id
  base_url: https://api.form3.tech
cases:
  - key: rsa
    key_id: kid
    time: 1700000000
    method: POST
    url: https://api.form3.tech/v1/transaction/payments
    body: '{"a":1}'
    base: |-
      (request-target): post /v1/transaction/payments
      host: api.form3.tech
      date: Tue, 14 Nov 2023 22:13:20 GMT
      content-type: application/vnd.api+json
      digest: SHA-256=AVq9f1zFei3ZS3WQ8ErYCEJzkF7jPsXOvq5iJ2qX+GI=
      content-length: 7
    sends:
      Authorization: Signature keyId="kid",algorithm="rsa-sha256",headers="(request-target) host date content-type digest content-length",signature="++//"
