# The template engine's defaults are Boxo's.
title: Boxo
engine: template
keys:
  rsa: {}
  hmac: {}
  p256: &ecdsa {hash: [sha256, md5, sha1, sha224, sha384, sha512]}
  p384: *ecdsa
  p521: *ecdsa
  secp256k1: *ecdsa
unconfirmed:
  - {option: ecdsa_format, keys: [p256, p384, p521, secp256k1], note: "der; the other candidate is raw"}
  - {option: url_form, note: "full, with scheme, host and query; the other candidates are path and path_query"}
  - {option: escape_unicode, note: "true, so text beyond ASCII is sent as \\uXXXX"}
  - {option: empty_payload, note: "a request with no body signs an empty {payload}; the other candidate is {}"}
steps:
  - Give Boxo the public key from `sidesign keys KEY_URI --format pkcs1`, or agree on a shared secret.
  - Copy each signing setting that you agreed with Boxo into options.
starter: |
  options:  # each must equal the setting that you agreed with Boxo
    client_id: your-client-id
    hash: sha256
    payload_template: "{timestamp}{client_id}{request_method}{url}{payload}"
  # verify_keys: [boxo]  # to check Boxo's own requests, add its public key under keys
cases:
  - key: rsa
    time: 1700000000
    options: {client_id: c-1}
    method: POST
    url: https://api.boxo.io/api/v1/orders/complete-order/
    body: '{"b": "é{url}", "a": 10.50}'
    base: '1700000000c-1POSThttps://api.boxo.io/api/v1/orders/complete-order/{"b":"\u00e9{url}","a":10.50}'
    sends: {X-Signature: ++//, X-Timestamp: "1700000000", X-Client-Id: c-1}
