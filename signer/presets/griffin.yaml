title: Griffin
engine: rfc9421
keys:
  ed25519: {}
options:
  components: ["@method", "@authority", "@path", content-type, "content-length?", date, content-digest, "@query"]
  params: [created, expires, nonce, alg, keyid]
  nonce_format: uuid
  digest: sha-512
  fill_headers:
    Content-Type: {value: application/json}
unconfirmed:
  - {option: components, note: "content-length only beside a body, since clients drop it otherwise, and @query always; Griffin's two samples differ on both"}
steps:
  - Make an Ed25519 key, upload the PEM from `sidesign keys KEY_URI --format pem`, and give the id that Griffin shows as key_id.
  - Try it against /v0/security/message-signature/verify.
starter: |
  key_id: your-key-id
  base_url: https://api.griffin.com
  # headers:
  #   Authorization: {env: GRIFFIN_AUTHORIZATION}  # GriffinAPIKey, a space and the API key
cases:
  - key: ed25519
    key_id: kid
    time: 1700000000
    method: GET
    url: https://api.griffin.com/v0/index
    base: |-
      "@method": GET
      "@authority": api.griffin.com
      "@path": /v0/index
      "content-type": application/json
      "date": Tue, 14 Nov 2023 22:13:20 GMT
      "content-digest": sha-512=:z4PhNX7vuL3xVChQ1m2AB9Yg5AULVxXcg/SpIdNs6c5H0NE8XYXysP+DGNKHfuwvY7kxvUdBeoGlODJ6+SfaPg==:
      "@query": ?
      "@signature-params": ("@method" "@authority" "@path" "content-type" "date" "content-digest" "@query");created=1700000000;expires=1700000300;nonce="00000000-0000-4000-8000-000000000000";alg="ed25519";keyid="kid"
