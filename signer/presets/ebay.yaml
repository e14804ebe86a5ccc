title: eBay
engine: rfc9421
keys:
  ed25519: {}
  rsa: {hash: [sha256], rsa_padding: [pkcs1]}
options:
  components: ["content-digest?", x-ebay-signature-key, "@method", "@path", "@authority"]
  params: [created]
  digest: sha-256
  digest_on: []
  set_headers: {x-ebay-signature-key: "{key_id}"}
steps:
  - Call createSigningKey in eBay's Key Management API. eBay makes the key, so import it into your KMS or HSM and keep no copy.
  - Give the jwe of the same answer as key_id.
starter: |
  key_id: your-jwe
  base_url: https://apiz.ebay.com
cases:
  - key: ed25519
    key_id: a.b.c
    time: 1700000000
    method: POST
    url: https://apiz.ebay.com/sell/fulfillment/v1/order/1/issue_refund
    body: '{"a":1}'
    base: |-
      "content-digest": sha-256=:AVq9f1zFei3ZS3WQ8ErYCEJzkF7jPsXOvq5iJ2qX+GI=:
      "x-ebay-signature-key": a.b.c
      "@method": POST
      "@path": /sell/fulfillment/v1/order/1/issue_refund
      "@authority": apiz.ebay.com
      "@signature-params": ("content-digest" "x-ebay-signature-key" "@method" "@path" "@authority");created=1700000000
    sends: {x-ebay-signature-key: a.b.c}
