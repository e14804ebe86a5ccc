title: CyberSource (JWT version 2)
engine: jws
keys:
  rsa: {hash: [sha256], rsa_padding: [pkcs1]}
  hmac: {hash: [sha256]}
options:
  values:
    digest: {text: "{payload|sha256|base64}", methods: &writes [POST, PUT, PATCH]}
    digest_algorithm: {text: SHA-256, methods: *writes}
  jose_header: {typ: JWT, kid: "{key_id}"}
  claims:
    digest: "{digest?}"
    digest-algorithm: "{digest_algorithm?}"
    iat: "{timestamp}"
    exp: "{expires}"
    jti: "{nonce}"
    iss: "{merchant_id}"
    request-host: "{host}"
    request-method: "{request_method|lower}"
    request-resource-path: "{url}"
    v-c-jwt-version: "2"
    v-c-merchant-id: "{merchant_id}"
  signature_template: Bearer {signature}
  url_form: path_query
  expires_in: 2m
steps:
  - Create a REST certificate or a REST shared secret in the Business Center, and import it. A secret is shown in base64, and must be decoded.
  - For a certificate, key_id is the serialNumber attribute in its subject. For a secret, it is the id shown beside it.
starter: |
  key_id: your-key-id
  base_url: https://apitest.cybersource.com  # production is https://api.cybersource.com
  options:
    merchant_id: your-merchant-id
cases:
  - key: hmac
    key_id: "7001"
    time: 1700000000
    options: {merchant_id: shop}
    method: POST
    url: https://apitest.cybersource.com/pts/v2/payments
    body: '{"a":1}'
    base: '{"alg":"HS256","typ":"JWT","kid":"7001"}.{"digest":"AVq9f1zFei3ZS3WQ8ErYCEJzkF7jPsXOvq5iJ2qX+GI=","digest-algorithm":"SHA-256","iat":1700000000,"exp":1700000120,"jti":"00000000-0000-4000-8000-000000000000","iss":"shop","request-host":"apitest.cybersource.com","request-method":"post","request-resource-path":"/pts/v2/payments","v-c-jwt-version":"2","v-c-merchant-id":"shop"}'
  - key: rsa
    key_id: "7001"
    time: 1700000000
    options: {merchant_id: shop}
    method: GET
    url: https://apitest.cybersource.com/tss/v2/transactions/1?a=b
    base: '{"alg":"RS256","typ":"JWT","kid":"7001"}.{"iat":1700000000,"exp":1700000120,"jti":"00000000-0000-4000-8000-000000000000","iss":"shop","request-host":"apitest.cybersource.com","request-method":"get","request-resource-path":"/tss/v2/transactions/1?a=b","v-c-jwt-version":"2","v-c-merchant-id":"shop"}'
