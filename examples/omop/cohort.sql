-- New users of celecoxib or diclofenac, followed for gastrointestinal bleeding: one row for each patient.
-- It reads the OMOP Common Data Model (versions 5.3 and 5.4), and runs unchanged on DuckDB and on PostgreSQL.
-- Every step keeps to one patient's own rows, as private answers require.
-- Some databases store dates as timestamps, so each is cast to a date before it is compared.

WITH
-- A concept stands for all its descendants, and concept_ancestor lists it among them.
-- The steps below look here with IN. With a join, PostgreSQL expects too few rows and picks a slow plan.
kinds AS (
    SELECT descendant_concept_id AS concept,
           CASE ancestor_concept_id
               WHEN 1118084 THEN 'celecoxib' WHEN 1124300 THEN 'diclofenac' WHEN 192671 THEN 'bleed'
               WHEN 4027663 THEN 'ulcer' WHEN 81893 THEN 'colitis' WHEN 30753 THEN 'esophagitis'
           END AS kind
    FROM concept_ancestor
    WHERE ancestor_concept_id IN (1118084, 1124300, 192671, 4027663, 81893, 30753)
),

-- The index date is the day of the first prescription of either drug. Those who start both that day are left out.
starts AS (
    SELECT person_id,
           min(CASE WHEN drug_concept_id IN (SELECT concept FROM kinds WHERE kind = 'celecoxib')
                    THEN CAST(drug_exposure_start_date AS date) END) AS celecoxib,
           min(CASE WHEN drug_concept_id IN (SELECT concept FROM kinds WHERE kind = 'diclofenac')
                    THEN CAST(drug_exposure_start_date AS date) END) AS diclofenac
    FROM drug_exposure
    GROUP BY person_id
),
cohort AS (
    SELECT person_id,
           least(celecoxib, diclofenac) AS index_date,
           CASE WHEN celecoxib = least(celecoxib, diclofenac) THEN 'celecoxib' ELSE 'diclofenac' END AS treatment
    FROM starts
    WHERE coalesce(celecoxib <> diclofenac, celecoxib IS NOT NULL OR diclofenac IS NOT NULL)
),

-- A person has at most one row in death. Should there be more, the earliest counts.
deaths AS (
    SELECT person_id, min(CAST(death_date AS date)) AS died_on
    FROM death
    GROUP BY person_id
),

-- Only within an observation period does no record mean no event, so one must hold the index date.
-- Follow-up ends with that period, or at death, after which a period may run on. Those who died before are left out.
observed AS (
    SELECT c.person_id, c.index_date, x.died_on,
           least(max(CAST(o.observation_period_end_date AS date)), x.died_on) AS last_seen
    FROM cohort c
    JOIN observation_period o
      ON o.person_id = c.person_id
     AND c.index_date >= CAST(o.observation_period_start_date AS date)
     AND c.index_date <= CAST(o.observation_period_end_date AS date)
    LEFT JOIN deaths x ON x.person_id = c.person_id
    WHERE x.died_on IS NULL OR x.died_on >= c.index_date
    GROUP BY c.person_id, c.index_date, x.died_on
),

-- Features may use only what was known by the index date. Anything later could give the outcome away.
measured AS (
    SELECT m.person_id,
           m.measurement_concept_id AS concept,
           CAST(m.value_as_number AS double precision) AS amount,
           row_number() OVER (
               PARTITION BY m.person_id, m.measurement_concept_id
               ORDER BY CAST(m.measurement_date AS date) DESC, m.value_as_number DESC  -- the value itself settles a tie
           ) AS nth
    FROM cohort c
    JOIN measurement m ON m.person_id = c.person_id AND CAST(m.measurement_date AS date) <= c.index_date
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
    JOIN condition_occurrence d ON d.person_id = c.person_id AND CAST(d.condition_start_date AS date) < c.index_date
    WHERE d.condition_concept_id <> 0  -- "no matching concept" is no diagnosis that two patients share
),
history AS (
    SELECT person_id,
           count(*) AS diagnoses,
           string_agg(CAST(concept AS text), ';' ORDER BY concept) AS conditions,
           max(CASE WHEN concept IN (SELECT concept FROM kinds WHERE kind = 'ulcer') THEN 1 END) AS peptic_ulcer,
           max(CASE WHEN concept IN (SELECT concept FROM kinds WHERE kind = 'colitis') THEN 1 END) AS ulcerative_colitis,
           max(CASE WHEN concept IN (SELECT concept FROM kinds WHERE kind = 'esophagitis') THEN 1 END) AS esophagitis
    FROM earlier
    GROUP BY person_id
),

-- The event is the first bleed from the index date to the end of follow-up. A death before it is a competing event.
bleeds AS (
    SELECT o.person_id,
           min(CASE WHEN d.condition_concept_id IN (SELECT concept FROM kinds WHERE kind = 'bleed')
                    THEN CAST(d.condition_start_date AS date) END) AS bled_on
    FROM observed o
    JOIN condition_occurrence d
      ON d.person_id = o.person_id AND CAST(d.condition_start_date AS date) BETWEEN o.index_date AND o.last_seen
    GROUP BY o.person_id
)

SELECT c.person_id,
       c.index_date,
       CAST(extract(year FROM c.index_date) - p.year_of_birth AS integer) AS age,
       CASE p.gender_concept_id WHEN 8532 THEN 'female' WHEN 8507 THEN 'male' END AS sex,
       l.haemoglobin,
       l.creatinine,
       coalesce(h.diagnoses, 0) AS diagnoses,
       coalesce(h.conditions, '[]') AS conditions,
       coalesce(h.peptic_ulcer, 0) AS peptic_ulcer,
       coalesce(h.ulcerative_colitis, 0) AS ulcerative_colitis,
       coalesce(h.esophagitis, 0) AS esophagitis,
       c.treatment,
       CASE WHEN b.bled_on IS NULL THEN 0 ELSE 1 END AS bled,
       CASE WHEN b.bled_on IS NOT NULL THEN 'bled' WHEN o.died_on = o.last_seen THEN 'died' ELSE 'left' END AS ending,
       coalesce(b.bled_on, o.last_seen) - c.index_date AS days
FROM cohort c
JOIN person p ON p.person_id = c.person_id
JOIN observed o ON o.person_id = c.person_id
LEFT JOIN latest l ON l.person_id = c.person_id
LEFT JOIN history h ON h.person_id = c.person_id
LEFT JOIN bleeds b ON b.person_id = c.person_id
ORDER BY c.person_id;  -- ties between neighbours follow the order of the rows
