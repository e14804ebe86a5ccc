title: Open Payments
engine: rfc9421
keys:
  ed25519: {}
options:
  components: ["@method", "@target-uri", "authorization?", "content-digest?", "content-length?", "content-type?"]
  params: [keyid, created]
  digest: sha-512
  digest_on: []  # its verifier refuses a digest with no body
  fill_headers:
    Content-Type: {value: application/json, with_body: true}
steps:
  - Add the key from `sidesign keys KEY_URI --format jwk` to your wallet address, and give its kid as key_id.
starter: |
  key_id: your-key-id  # the kid of the public key at your wallet address
cases:
  - key: ed25519
    key_id: kid
    time: 1700000000
    method: POST
    url: https://wallet.example/incoming-payments
    headers: {Authorization: GNAP t}
    body: '{"a":1}'
    base: |-
      "@method": POST
      "@target-uri": https://wallet.example/incoming-payments
      "authorization": GNAP t
      "content-digest": sha-512=:77eoKY+QWudD2+IVLhYkFfYqFtLVrFx4gW3NVxFOeldHKbgTmI8dCYTPbzjE/Mmjfqn+w9o1GYNTb3J4XXq3Bw==:
      "content-length": 7
      "content-type": application/json
      "@signature-params": ("@method" "@target-uri" "authorization" "content-digest" "content-length" "content-type");keyid="kid";created=1700000000
    sends: {Content-Length: "7", Content-Type: application/json}
  - key: ed25519
    key_id: kid
    time: 1700000000
    method: POST
    url: https://wallet.example/incoming-payments/1/complete
    base: |-
      "@method": POST
      "@target-uri": https://wallet.example/incoming-payments/1/complete
      "@signature-params": ("@method" "@target-uri");keyid="kid";created=1700000000
