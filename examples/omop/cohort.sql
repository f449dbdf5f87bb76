-- New users of celecoxib or diclofenac, followed for gastrointestinal bleeding: one row for each patient.
-- It reads the OMOP Common Data Model (version 5), and runs unchanged on DuckDB and on PostgreSQL.
-- Every step keeps to one patient's own rows, as private answers require.

WITH
-- The index date is the day of the first prescription of either drug. Those who start both that day are left out.
prescriptions AS (
    SELECT d.person_id,
           d.drug_exposure_start_date AS index_date,
           CASE a.ancestor_concept_id WHEN 1118084 THEN 'celecoxib' ELSE 'diclofenac' END AS treatment,
           rank() OVER (PARTITION BY d.person_id ORDER BY d.drug_exposure_start_date) AS nth
    FROM drug_exposure d
    JOIN concept_ancestor a ON a.descendant_concept_id = d.drug_concept_id
    WHERE a.ancestor_concept_id IN (1118084, 1124300)
),
cohort AS (
    SELECT person_id, index_date, min(treatment) AS treatment
    FROM prescriptions
    WHERE nth = 1
    GROUP BY person_id, index_date
    HAVING min(treatment) = max(treatment)
),

-- Follow-up ends with the observation period that holds the index date.
-- Where none does, the patient is censored on day 0.
observed AS (
    SELECT c.person_id, greatest(max(o.observation_period_end_date), c.index_date) AS last_seen
    FROM cohort c
    LEFT JOIN observation_period o ON o.person_id = c.person_id AND o.observation_period_start_date <= c.index_date
    GROUP BY c.person_id, c.index_date
),

-- Features may use only what was known by the index date. Anything later could give the outcome away.
measured AS (
    SELECT m.person_id,
           m.measurement_concept_id AS concept,
           CAST(m.value_as_number AS double precision) AS amount,
           row_number() OVER (
               PARTITION BY m.person_id, m.measurement_concept_id
               ORDER BY m.measurement_date DESC, m.measurement_id DESC
           ) AS nth
    FROM cohort c
    JOIN measurement m ON m.person_id = c.person_id AND m.measurement_date <= c.index_date
    WHERE m.value_as_number IS NOT NULL
      AND (m.measurement_concept_id = 3000963 AND m.unit_concept_id = 8713     -- haemoglobin in g/dl
        OR m.measurement_concept_id = 3016723 AND m.unit_concept_id = 8840)    -- creatinine in mg/dl
),
latest AS (
    SELECT person_id,
           max(CASE concept WHEN 3000963 THEN amount END) AS haemoglobin,
           max(CASE concept WHEN 3016723 THEN amount END) AS creatinine
    FROM measured
    WHERE nth = 1
    GROUP BY person_id
),
earlier AS (
    SELECT DISTINCT c.person_id, d.condition_concept_id AS concept
    FROM cohort c
    JOIN condition_occurrence d ON d.person_id = c.person_id AND d.condition_start_date < c.index_date
),
history AS (
    SELECT person_id, count(*) AS diagnoses, string_agg(CAST(concept AS text), ';' ORDER BY concept) AS conditions
    FROM earlier
    GROUP BY person_id
),
-- A concept stands for all its descendants, and concept_ancestor lists it among them.
risks AS (
    SELECT e.person_id,
           max(CASE a.ancestor_concept_id WHEN 4027663 THEN 1 END) AS peptic_ulcer,
           max(CASE a.ancestor_concept_id WHEN 81893 THEN 1 END) AS ulcerative_colitis,
           max(CASE a.ancestor_concept_id WHEN 30753 THEN 1 END) AS esophagitis
    FROM earlier e
    JOIN concept_ancestor a ON a.descendant_concept_id = e.concept
    WHERE a.ancestor_concept_id IN (4027663, 81893, 30753)
    GROUP BY e.person_id
),

-- The event is the first bleed from the index date to the end of follow-up.
bleeds AS (
    SELECT c.person_id, min(d.condition_start_date) AS bled_on
    FROM cohort c
    JOIN observed o ON o.person_id = c.person_id
    JOIN condition_occurrence d
      ON d.person_id = c.person_id AND d.condition_start_date BETWEEN c.index_date AND o.last_seen
    JOIN concept_ancestor a ON a.descendant_concept_id = d.condition_concept_id
    WHERE a.ancestor_concept_id = 192671
    GROUP BY c.person_id
)

SELECT c.person_id,
       c.index_date,
       CAST(extract(year FROM c.index_date) - p.year_of_birth AS integer) AS age,
       CASE p.gender_concept_id WHEN 8532 THEN 'female' WHEN 8507 THEN 'male' END AS sex,
       l.haemoglobin,
       l.creatinine,
       coalesce(h.diagnoses, 0) AS diagnoses,
       h.conditions,
       coalesce(r.peptic_ulcer, 0) AS peptic_ulcer,
       coalesce(r.ulcerative_colitis, 0) AS ulcerative_colitis,
       coalesce(r.esophagitis, 0) AS esophagitis,
       c.treatment,
       CASE WHEN b.bled_on IS NULL THEN 0 ELSE 1 END AS bled,
       coalesce(b.bled_on, o.last_seen) - c.index_date AS days
FROM cohort c
JOIN person p ON p.person_id = c.person_id
JOIN observed o ON o.person_id = c.person_id
LEFT JOIN latest l ON l.person_id = c.person_id
LEFT JOIN history h ON h.person_id = c.person_id
LEFT JOIN risks r ON r.person_id = c.person_id
LEFT JOIN bleeds b ON b.person_id = c.person_id
ORDER BY c.person_id;  -- ties between neighbours follow the order of the rows
