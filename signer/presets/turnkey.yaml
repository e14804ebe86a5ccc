title: Turnkey
engine: template
keys:
  p256: {alg: SIGNATURE_SCHEME_TK_API_P256, hash: [sha256], ecdsa_format: [der]}
  secp256k1: {alg: SIGNATURE_SCHEME_TK_API_SECP256K1, hash: [sha256], ecdsa_format: [der]}
  ed25519: {alg: SIGNATURE_SCHEME_TK_API_ED25519}
options:
  values:
    stamp: {json: {publicKey: "{public_key|hex}", scheme: "{alg}", signature: "{signature}"}}
  payload_template: "{payload}"  # the body alone, with whatever time the caller put in it
  signature_template: "{stamp|base64url}"
  signature_encoding: hex
  headers_map: {signature: X-Stamp, timestamp: ""}
  reformat_json: false
steps:
  - Make a key that serves nothing else, since it signs any body that a caller gives.
  - Add it to a user as an API key. The public key that Turnkey asks for is the compressed point in hex.
starter: |
  # The stamp carries the public key, so there is no key_id.
  base_url: https://api.turnkey.com
cases:
  - key: p256
    public_key: MFkwEwYHKoZIzj0CAQYIKoZIzj0DAQcDQgAEaxfR8uEsQkf4vOblY6RA8ncDfYEt6zOg9KE5RdiYwpZP40Li/hp/m47n60p8D54WK84zV2sxXs7LtkBoN79R9Q==
    method: POST
    url: https://api.turnkey.com/public/v1/query/whoami
    body: '{"a": 1}'
    base: '{"a": 1}'
    sends:
      X-Stamp: eyJwdWJsaWNLZXkiOiIwMzZiMTdkMWYyZTEyYzQyNDdmOGJjZTZlNTYzYTQ0MGYyNzcwMzdkODEyZGViMzNhMGY0YTEzOTQ1ZDg5OGMyOTYiLCJzY2hlbWUiOiJTSUdOQVRVUkVfU0NIRU1FX1RLX0FQSV9QMjU2Iiwic2lnbmF0dXJlIjoiZmJlZmZmIn0
