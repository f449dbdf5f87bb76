-- Adults with an HbA1c result, and whether chronic kidney disease was recorded after it: one row for each patient.
-- It reads a bulk export of FHIR R4. Every step keeps to one patient's own rows, and none depends on their order.

WITH
-- A resource may have several codings, in any order. A date may be only a year or a month; such a result is left out.
-- Any other date that is not FHIR's stops the load.
results AS (
    SELECT regexp_extract(subject ->> 'reference', '(?:^|/)Patient/([^/]+)', 1) AS patient,
           coalesce(effectiveDateTime, effectiveInstant, effectivePeriod ->> 'start') AS taken,
           CASE WHEN NOT regexp_full_match(taken, '\d{4}(-\d\d)?') THEN CAST(left(taken, 10) AS date) END AS day,
           coding.value ->> 'code' AS loinc,
           valueQuantity ->> 'code' AS unit,
           CAST(valueQuantity ->> 'value' AS double) AS amount
    FROM Observation, json_each(code, '$.coding') AS coding
    WHERE status IN ('final', 'amended', 'corrected')
      AND (coding.value ->> 'system') = 'http://loinc.org'
      AND (valueQuantity ->> 'value') IS NOT NULL
      AND (valueQuantity ->> 'comparator') IS NULL   -- "below 4" is not 4
),

-- The index date is the day of the first HbA1c. Of two results on that day, the lower counts.
cohort AS (
    SELECT patient, min(day) AS index_date, arg_min(amount, (day, amount)) AS hba1c
    FROM results
    WHERE loinc = '4548-4' AND unit = '%' AND day IS NOT NULL
    GROUP BY patient
),

-- Features may use only what was known by the index date.
weighed AS (
    SELECT patient, arg_max(amount, (day, amount)) AS bmi
    FROM cohort JOIN results USING (patient)
    WHERE loinc = '39156-5' AND unit = 'kg/m2' AND day <= index_date
    GROUP BY patient
),
diagnoses AS (
    SELECT regexp_extract(subject ->> 'reference', '(?:^|/)Patient/([^/]+)', 1) AS patient,
           -- A year or a month counts from its first day, and a condition without any date as an earlier one.
           CAST(left(coalesce(onsetDateTime, onsetPeriod ->> 'start', recordedDate, '0001') || '-01-01', 10) AS date) AS day,
           coding.value ->> 'code' AS snomed
    FROM Condition, json_each(code, '$.coding') AS coding
    WHERE (coding.value ->> 'system') = 'http://snomed.info/sct'
      AND (verificationStatus IS NULL OR list_contains(verificationStatus ->> '$.coding[*].code', 'confirmed'))
),
history AS (
    SELECT patient,
           bool_or(snomed = '38341003' AND day <= index_date) AS hypertension,
           min(day) FILTER (snomed = '709044004') AS kidney_disease_on
    FROM cohort JOIN diagnoses USING (patient)
    GROUP BY patient
)

SELECT p.id,
       year(index_date) - year(CAST(left(p.birthDate || '-01-01', 10) AS date)) AS age,
       CASE WHEN p.gender IN ('female', 'male') THEN p.gender END AS sex,
       hba1c,
       bmi,
       coalesce(hypertension, false) AS hypertension,
       kidney_disease_on IS NOT NULL AS kidney_disease
FROM Patient p
JOIN cohort ON cohort.patient = p.id
LEFT JOIN weighed USING (patient)
LEFT JOIN history USING (patient)
WHERE age >= 18 AND (kidney_disease_on IS NULL OR kidney_disease_on > index_date)
ORDER BY p.id;  -- ties between neighbours follow the order of the rows
