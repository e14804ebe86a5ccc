title: Fireblocks
engine: jws
keys:
  rsa: {hash: [sha256], rsa_padding: [pkcs1]}
secret_key_id: true
options:
  jose_header: {typ: JWT}
  claims: {uri: "{url}", nonce: "{nonce}", iat: "{timestamp}", exp: "{expires}", sub: "{key_id}", bodyHash: "{payload|sha256|hex}"}
  signature_template: Bearer {signature}
  set_headers: {X-API-Key: "{key_id}"}
  url_form: path_query
  expires_in: 29s  # the guide asks for under 30
steps:
  - Make an RSA key of 4096 bits.
  - Add an API user in the console, and upload the request from `sidesign csr KEY_URI --subject 'O=Your company'`.
  - Give that user's API key as key_id.
starter: |
  key_id: {env: FIREBLOCKS_API_KEY}
  base_url: https://sandbox-api.fireblocks.io  # production is https://api.fireblocks.io
cases:
  - key: rsa
    key_id: api-key
    time: 1700000000
    method: POST
    url: https://api.fireblocks.io/v1/transactions?a=1
    body: '{"a":1}'
    base: '{"alg":"RS256","typ":"JWT"}.{"uri":"/v1/transactions?a=1","nonce":"00000000-0000-4000-8000-000000000000","iat":1700000000,"exp":1700000029,"sub":"api-key","bodyHash":"015abd7f5cc57a2dd94b7590f04ad8084273905ee33ec5cebeae62276a97f862"}'
    sends: {X-API-Key: api-key}
