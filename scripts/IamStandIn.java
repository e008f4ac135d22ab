import static java.nio.charset.StandardCharsets.UTF_8;

import java.net.URI;
import java.net.URLDecoder;
import java.security.GeneralSecurityException;
import java.security.MessageDigest;
import java.time.Instant;
import java.time.format.DateTimeFormatter;
import java.util.Base64;
import java.util.HexFormat;
import java.util.List;
import java.util.Map;
import java.util.Set;
import java.util.TreeMap;
import java.util.stream.Collectors;
import javax.crypto.Mac;
import javax.crypto.spec.SecretKeySpec;
import javax.security.auth.callback.Callback;
import javax.security.auth.callback.UnsupportedCallbackException;
import javax.security.auth.login.AppConfigurationEntry;
import org.apache.kafka.common.security.auth.AuthenticateCallbackHandler;
import org.apache.kafka.common.security.oauthbearer.OAuthBearerToken;
import org.apache.kafka.common.security.oauthbearer.OAuthBearerValidatorCallback;

/**
 * Lets local-kafka stand in for Amazon MSK's IAM login, in tests.
 *
 * <p>A token is a URL in base64, signed by AWS's Signature Version 4. It is accepted if it asks for
 * kafka-cluster:Connect, has not expired, and was signed with the one pair of keys that is known.
 */
public class IamStandIn implements AuthenticateCallbackHandler {
  private static final DateTimeFormatter DATE = DateTimeFormatter.ofPattern("yyyyMMdd'T'HHmmssX");

  private String accessKey;
  private String secretKey;

  private record Token(
      String value, Set<String> scope, long lifetimeMs, String principalName, Long startTimeMs)
      implements OAuthBearerToken {}

  @Override
  public void configure(Map<String, ?> config, String mechanism, List<AppConfigurationEntry> jaas) {
    accessKey = (String) jaas.get(0).getOptions().get("accessKey");
    secretKey = (String) jaas.get(0).getOptions().get("secretKey");
  }

  @Override
  public void handle(Callback[] callbacks) throws UnsupportedCallbackException {
    for (Callback callback : callbacks) {
      if (!(callback instanceof OAuthBearerValidatorCallback login)) {
        throw new UnsupportedCallbackException(callback);
      }
      try {
        login.token(verified(login.tokenValue()));
      } catch (GeneralSecurityException | RuntimeException error) {
        login.error("invalid_token", null, null);
      }
    }
  }

  private Token verified(String token) throws GeneralSecurityException {
    URI url = URI.create(new String(Base64.getUrlDecoder().decode(token), UTF_8));
    Map<String, String> query = new TreeMap<>();
    for (String pair : url.getRawQuery().split("&")) {
      String[] nameAndValue = pair.split("=", 2);
      query.put(nameAndValue[0], nameAndValue[1]);
    }
    String signature = query.remove("X-Amz-Signature");
    query.remove("User-Agent"); // It is added after the signing.

    String date = query.get("X-Amz-Date");
    String region = url.getHost().split("\\.")[1];
    String scope = date.substring(0, 8) + "/" + region + "/kafka-cluster/aws4_request";
    long start = Instant.from(DATE.parse(date)).toEpochMilli();
    long end = start + 1000 * Long.parseLong(query.get("X-Amz-Expires"));
    boolean isValid =
        URLDecoder.decode(query.get("Action"), UTF_8).equals("kafka-cluster:Connect")
            && URLDecoder.decode(query.get("X-Amz-Credential"), UTF_8).equals(accessKey + "/" + scope)
            && System.currentTimeMillis() < end
            && signatureOf(url.getHost(), query, date, scope).equals(signature);
    if (!isValid) {
      throw new GeneralSecurityException("The token is not valid.");
    }
    return new Token(token, Set.of(), end, accessKey, start);
  }

  private String signatureOf(String host, Map<String, String> query, String date, String scope)
      throws GeneralSecurityException {
    String sortedQuery =
        query.entrySet().stream()
            .map(each -> each.getKey() + "=" + each.getValue())
            .collect(Collectors.joining("&"));
    String request =
        String.join("\n", "GET", "/", sortedQuery, "host:" + host, "", "host", sha256(""));
    byte[] key = ("AWS4" + secretKey).getBytes(UTF_8);
    for (String part : scope.split("/")) {
      key = hmac(key, part);
    }
    String signed = String.join("\n", "AWS4-HMAC-SHA256", date, scope, sha256(request));
    return HexFormat.of().formatHex(hmac(key, signed));
  }

  private static String sha256(String text) throws GeneralSecurityException {
    byte[] digest = MessageDigest.getInstance("SHA-256").digest(text.getBytes(UTF_8));
    return HexFormat.of().formatHex(digest);
  }

  private static byte[] hmac(byte[] key, String text) throws GeneralSecurityException {
    Mac mac = Mac.getInstance("HmacSHA256");
    mac.init(new SecretKeySpec(key, "HmacSHA256"));
    return mac.doFinal(text.getBytes(UTF_8));
  }

  @Override
  public void close() {}
}
